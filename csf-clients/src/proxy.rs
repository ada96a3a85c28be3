//! Reaching a URL's host as a request would, through the proxy of the environment, with no request.

use hyper_util::client::proxy::matcher::Matcher;
use reqwest::Url;
use std::io;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

const MAX_STATUS_LINE_BYTES: u64 = 200;

/// Connects to the host, or to the proxy for it. For an HTTPS URL, it also asks a proxy for a
/// tunnel. The error names the server that has failed.
pub(crate) async fn reach(url: &Url) -> Result<(), String> {
    let host = url.host_str().unwrap_or_default();
    let address = format!("{host}:{}", url.port_or_known_default().unwrap_or(80));
    let origin = url.origin().ascii_serialization().parse().ok();
    let Some(proxy) = origin.and_then(|origin| Matcher::from_system().intercept(&origin)) else {
        let connected = TcpStream::connect(&address).await;
        return connected
            .map(drop)
            .map_err(|error| format!("{address}: {error}"));
    };
    let uses_tls = proxy.uri().scheme_str() == Some("https");
    let port = proxy
        .uri()
        .port_u16()
        .unwrap_or(if uses_tls { 443 } else { 80 });
    let proxy_address = format!("{}:{port}", proxy.uri().host().unwrap_or_default());
    let through_proxy = async {
        let stream = TcpStream::connect(&proxy_address).await?;
        if url.scheme() == "https" && !uses_tls {
            let login = proxy.basic_auth().and_then(|value| value.to_str().ok());
            ask_for_tunnel(stream, &address, login).await?;
        }
        Ok::<_, io::Error>(())
    };
    through_proxy
        .await
        .map_err(|error| format!("proxy {proxy_address}, for {address}: {error}"))
}

async fn ask_for_tunnel(
    mut stream: TcpStream,
    address: &str,
    login: Option<&str>,
) -> io::Result<()> {
    let login = login
        .map(|login| format!("Proxy-Authorization: {login}\r\n"))
        .unwrap_or_default();
    let request = format!("CONNECT {address} HTTP/1.1\r\nHost: {address}\r\n{login}\r\n");
    stream.write_all(request.as_bytes()).await?;
    let mut line = String::new();
    BufReader::new(stream.take(MAX_STATUS_LINE_BYTES))
        .read_line(&mut line)
        .await?;
    match line.trim().split_once(' ') {
        Some((_, status)) if status.starts_with('2') => Ok(()),
        Some((_, status)) => Err(io::Error::other(format!("it answers {status}"))),
        None => Err(io::Error::other("it does not answer as a proxy does")),
    }
}
