use crate::{Folder, refused};

const KEYS: &str = "# the first encrypts\r\nnew AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE=\r\n\r\nold\tAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgI=\r\n";

#[tokio::test]
async fn compression_agrees_with_gzip_and_zstd_and_refuses_a_bomb() {
    let (folder, payload) = (
        Folder::new("gateway.max_payload_mib = 1"),
        Vec::from_iter((0..100_000_u32).map(|number| (number % 251) as u8)),
    );
    for tool in ["gzip", "zstd"] {
        let ours = folder
            .apply(tool, &[("level", "9")], "execute", &payload)
            .await
            .unwrap();
        assert!(ours.len() < 2000 && folder.tool(&format!("{tool} -d"), &ours).unwrap() == payload);
        let pack = |bytes: &[u8]| folder.tool(&format!("{tool} -c"), bytes).unwrap();
        let unpack = async |bytes: &[u8]| folder.apply(tool, &[], "decompress", bytes).await;
        assert!(
            unpack(&[pack(&payload), pack(b""), pack(b"more")].concat())
                .await
                .unwrap()
                == [&payload[..], b"more"].concat()
        );
        refused(unpack(&pack(&vec![0; 64 << 20])).await, "limit of 1 MiB");
        for broken in [&ours[..ours.len() - 2], b"plain", b""] {
            refused(unpack(broken).await, "does not unpack");
        }
        refused(
            folder.apply(tool, &[("level", "99")], "execute", "").await,
            "level must be",
        );
    }
    refused(
        folder
            .apply("gzip", &[], "execute", vec![0; (1 << 20) + 1])
            .await,
        "limit of 1 MiB",
    );
}

#[tokio::test]
async fn encryption_names_its_key_and_notices_any_change() {
    let folder = Folder::new("");
    folder.write("keys", format!("\u{feff}{KEYS}"));
    let crypt = async |more: &[(&str, &str)], method, payload: &[u8]| {
        folder
            .apply(
                "crypt",
                &[&[("key_file", "keys")], more].concat(),
                method,
                payload,
            )
            .await
    };
    let (new, old) = (
        crypt(&[], "execute", b"salary").await.unwrap(),
        crypt(&[("key_id", "old")], "encrypt", b"salary")
            .await
            .unwrap(),
    );
    assert!(
        new.starts_with(b"CSFE\x01\x03new")
            && old.starts_with(b"CSFE\x01\x03old")
            && new != crypt(&[], "encrypt", b"salary").await.unwrap()
    );
    for sealed in [&new, &old] {
        assert_eq!(crypt(&[], "decrypt", sealed).await.unwrap(), b"salary");
    }
    for at in 0..new.len() {
        let mut altered = new.clone();
        altered[at] ^= 1;
        assert!(
            crypt(&[], "decrypt", &altered).await.is_err()
                && crypt(&[], "decrypt", &new[..at]).await.is_err(),
            "byte {at}"
        );
    }
    assert!(
        !std::fs::read_to_string(folder.path("data/gateway/last-good/one.json"))
            .unwrap()
            .contains("\"keys\":")
    );
    folder.write("keys", KEYS.lines().nth(1).unwrap());
    refused(crypt(&[], "decrypt", &old).await, "needs the key old");
    folder.write("keys", "a hunter2");
    assert!(!refused(crypt(&[], "encrypt", b"").await, "key 1 of keys").contains("hunter2"));
}

#[tokio::test]
async fn an_rfh2_header_is_removed() {
    let message =
        b"RFH \x02\0\0\0\x38\0\0\0\x22\x02\0\0\xb8\x04\0\0MQSTR   \0\0\0\0\xb8\x04\0\0\x10\0\0\0<mcd></mcd>     body";
    assert_eq!(
        Folder::new("")
            .apply("rfh", &[], "remove", message)
            .await
            .unwrap(),
        b"body"
    );
}

#[tokio::test]
async fn a_webassembly_plugin_runs_within_its_limits() {
    let folder = Folder::new("");
    folder.write("upper.wat", include_str!("../../examples/upper.wat"));
    let upper = async |method, payload: &str| {
        folder
            .apply("wasm", &[("module", "upper.wat")], method, payload)
            .await
    };
    assert_eq!(
        upper("execute", &"az{ü".repeat(20_000)).await.unwrap(),
        "AZ{ü".repeat(20_000).as_bytes()
    );
    refused(upper("execute", "").await, "the payload is empty");
    refused(upper("alloc", "x").await, "no method alloc");
    let run = async |body: &str| {
        let imports =
            "(import \"csf\" \"param\" (func $param (param i32 i32 i32 i32) (result i32)))";
        let alloc = "(memory (export \"memory\") 1) (data (i32.const 0) \"tag\") (func (export \"alloc\") (param i32) (result i32) i32.const 100)";
        folder.write(
            "m.wat",
            format!("(module {imports} {alloc} (func $f (export \"execute\") (param i32 i32) (result i64) {body}))"),
        );
        folder.tool("wat2wasm m.wat", "").unwrap();
        folder
            .apply(
                "wasm",
                &[
                    ("module", "m.wasm"),
                    ("fuel", "1000000"),
                    ("memory_mib", "2"),
                    ("Tag", "ours"),
                ],
                "execute",
                "x",
            )
            .await
    };
    assert_eq!(
        run("(i64.extend_i32_s (call $param (i32.const 0) (i32.const 3) (i32.const 0) (i32.const 9)))").await.unwrap(),
        b"ours"
    );
    refused(run("(loop br 0) i64.const 0").await, "fuel");
    refused(run("(call $f (i32.const 0) (i32.const 0))").await, "stack");
    refused(
        run("(drop (memory.grow (i32.const 100))) i64.const 0").await,
        "2 MiB of memory",
    );
    refused(run("i64.const -1").await, "outside its memory");
    for (module, words) in [
        ("nonsense", "no valid module"),
        ("(module (import \"wasi\" \"exit\" (func)))", "wasi"),
        ("(module (memory (export \"memory\") 1))", "alloc"),
    ] {
        folder.write("upper.wat", module);
        refused(upper("execute", "x").await, words);
    }
}
