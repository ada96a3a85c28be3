//! The built-in plugins, except those for XML.

use crate::{Folder, assert_refused};

const KEYS: &str = "# the first encrypts\r\n\
    new AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE=\r\n\
    \r\n\
    old\tAgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgI=\r\n";

#[tokio::test]
async fn compression_agrees_with_gzip_and_zstd_and_refuses_a_bomb() {
    let folder = Folder::new("gateway.max_payload_mib = 1");
    let payload = Vec::from_iter((0..100_000_u32).map(|number| (number % 251) as u8));
    for tool in ["gzip", "zstd"] {
        let compress_with_tool =
            |bytes: &[u8]| folder.run_tool(&format!("{tool} -c"), bytes).unwrap();
        let decompress = async |bytes: &[u8]| folder.apply(tool, &[], "decompress", bytes).await;

        let compressed = folder
            .apply(tool, &[("level", "9")], "execute", &payload)
            .await
            .unwrap();
        assert!(compressed.len() < 2000, "{tool}: {}", compressed.len());
        let restored = folder.run_tool(&format!("{tool} -d"), &compressed).unwrap();
        assert!(restored == payload, "{tool}");

        let members = [&payload[..], b"", b"more"];
        let concatenated = members.map(compress_with_tool).concat();
        let restored = decompress(&concatenated).await.unwrap();
        assert!(restored == members.concat(), "{tool}");

        let bomb = compress_with_tool(&vec![0; 64 << 20]);
        assert_refused(decompress(&bomb).await, "limit of 1 MiB");
        for broken in [&compressed[..compressed.len() - 2], b"plain", b""] {
            assert_refused(decompress(broken).await, "does not unpack");
        }
        let outcome = folder.apply(tool, &[("level", "99")], "execute", "").await;
        assert_refused(outcome, "level must be");
    }
    let too_large = vec![0; (1 << 20) + 1];
    let outcome = folder.apply("gzip", &[], "execute", too_large).await;
    assert_refused(outcome, "limit of 1 MiB");
}

#[tokio::test]
async fn encryption_names_its_key_and_detects_any_change() {
    let folder = Folder::new("");
    folder.write("keys", format!("\u{feff}{KEYS}"));
    let crypt = async |extra_params: &[(&str, &str)], method, payload: &[u8]| {
        let params = [&[("key_file", "keys")], extra_params].concat();
        folder.apply("crypt", &params, method, payload).await
    };
    let with_new_key = crypt(&[], "execute", b"salary").await.unwrap();
    let with_old_key = crypt(&[("key_id", "old")], "encrypt", b"salary")
        .await
        .unwrap();
    assert!(with_new_key.starts_with(b"CSFE\x01\x03new"));
    assert!(with_old_key.starts_with(b"CSFE\x01\x03old"));
    let encrypted_again = crypt(&[], "encrypt", b"salary").await.unwrap();
    assert_ne!(with_new_key, encrypted_again);
    for encrypted in [&with_new_key, &with_old_key] {
        assert_eq!(crypt(&[], "decrypt", encrypted).await.unwrap(), b"salary");
    }

    for index in 0..with_new_key.len() {
        let mut altered = with_new_key.clone();
        altered[index] ^= 1;
        let outcome = crypt(&[], "decrypt", &altered).await;
        assert!(outcome.is_err(), "altered at byte {index}");
        let outcome = crypt(&[], "decrypt", &with_new_key[..index]).await;
        assert!(outcome.is_err(), "truncated at byte {index}");
    }

    let last_good = std::fs::read_to_string(folder.path("data/gateway/last-good/one.json"));
    assert!(!last_good.unwrap().contains("\"keys\":"));

    folder.write("keys", KEYS.lines().nth(1).unwrap());
    let outcome = crypt(&[], "decrypt", &with_old_key).await;
    assert_refused(outcome, "needs the key old");

    folder.write("keys", "a hunter2");
    let error = assert_refused(crypt(&[], "encrypt", b"").await, "key 1 of keys");
    assert!(!error.contains("hunter2"), "{error}");
}

#[tokio::test]
async fn an_rfh2_header_is_removed() {
    let message = b"RFH \x02\0\0\0\x38\0\0\0\x22\x02\0\0\xb8\x04\0\0MQSTR   \0\0\0\0\xb8\x04\0\0\
        \x10\0\0\0<mcd></mcd>     body";
    let folder = Folder::new("");
    let body = folder.apply("rfh", &[], "remove", message).await.unwrap();
    assert_eq!(body, b"body");
}

/// Returns the text of a module whose `execute` function, named `$f`, has these instructions. Its
/// memory starts with the bytes `tag`.
fn wasm_module(instructions: &str) -> String {
    format!(
        r#"(module
            (import "csf" "param" (func $param (param i32 i32 i32 i32) (result i32)))
            (memory (export "memory") 1)
            (data (i32.const 0) "tag")
            (func (export "alloc") (param i32) (result i32) i32.const 100)
            (func $f (export "execute") (param i32 i32) (result i64) {instructions}))"#
    )
}

#[tokio::test]
async fn a_webassembly_plugin_runs_within_its_limits() {
    let folder = Folder::new("");
    folder.write("upper.wat", include_str!("../../examples/upper.wat"));
    let upper = async |method, payload: &str| {
        let params = [("module", "upper.wat")];
        folder.apply("wasm", &params, method, payload).await
    };
    let output = upper("execute", &"az{ü".repeat(20_000)).await.unwrap();
    assert_eq!(output, "AZ{ü".repeat(20_000).as_bytes());
    assert_refused(upper("execute", "").await, "the payload is empty");
    assert_refused(upper("alloc", "x").await, "no method alloc");

    let run = async |instructions: &str| {
        folder.write("m.wat", wasm_module(instructions));
        folder.run_tool("wat2wasm m.wat", "").unwrap();
        let params = [
            ("module", "m.wasm"),
            ("fuel", "1000000"),
            ("memory_mib", "2"),
            ("Tag", "ours"),
        ];
        folder.apply("wasm", &params, "execute", "x").await
    };
    let return_param = "(i64.extend_i32_s \
        (call $param (i32.const 0) (i32.const 3) (i32.const 0) (i32.const 9)))";
    assert_eq!(run(return_param).await.unwrap(), b"ours");
    for (instructions, expected) in [
        ("(loop br 0) i64.const 0", "fuel"),
        ("(call $f (i32.const 0) (i32.const 0))", "stack"),
        (
            "(drop (memory.grow (i32.const 100))) i64.const 0",
            "2 MiB of memory",
        ),
        ("i64.const -1", "outside its memory"),
    ] {
        assert_refused(run(instructions).await, expected);
    }

    for (module, expected) in [
        ("nonsense", "no valid module"),
        ("(module (import \"wasi\" \"exit\" (func)))", "wasi"),
        ("(module (memory (export \"memory\") 1))", "alloc"),
    ] {
        folder.write("upper.wat", module);
        assert_refused(upper("execute", "x").await, expected);
    }
}
