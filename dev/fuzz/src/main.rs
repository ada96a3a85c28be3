//! Runs libFuzzer on the target that `CSF_FUZZ_TARGET` names. The target's seeds are first written
//! to the folder `CSF_FUZZ_CORPUS`.

#![no_main]
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    missing_docs,
    reason = "a failure is a panic"
)]

use csf_fuzz::{TARGETS, Target};
use std::sync::LazyLock;

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("CSF_FUZZ_TARGET").unwrap();
    TARGETS
        .iter()
        .find(|target| target.name == name)
        .expect("there is no such target")
});

libfuzzer_sys::fuzz_target!(
    init: {
        let corpus = std::path::PathBuf::from(std::env::var_os("CSF_FUZZ_CORPUS").unwrap());
        for (number, seed) in (TARGET.seeds)().iter().enumerate() {
            std::fs::write(corpus.join(format!("seed-{number}")), seed).unwrap();
        }
    },
    |bytes: &[u8]| { (TARGET.run)(bytes); }
);
