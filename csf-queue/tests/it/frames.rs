//! Encoding and decoding frames.

use csf_core::internal::Origin;
use csf_queue::internal::{Frame, FrameError, FrameKind, FrameWriter, MAX_BODY_BYTES};
use proptest::prelude::*;
use xxhash_rust::xxh3::xxh3_64;

const ID: Origin = Origin {
    producer: u64::MAX,
    serial: 7,
};

// The positions of fields in a frame.
const VERSION_AT: usize = 4;
const CHECKSUM_AT: usize = 5;
const FIELDS_LENGTH_AT: usize = 13;
const BODY_AT: usize = 39;

fn frame(records: &[Vec<u8>]) -> Vec<u8> {
    let mut writer = FrameWriter::default();
    for record in records {
        writer.push(|out| out.extend_from_slice(record));
    }
    writer.finish(FrameKind::Events, ID).body().into()
}

fn with_checksum(mut bytes: Vec<u8>) -> Vec<u8> {
    let checksum = xxh3_64(&bytes[FIELDS_LENGTH_AT..]);
    bytes[CHECKSUM_AT..FIELDS_LENGTH_AT].copy_from_slice(&checksum.to_le_bytes());
    bytes
}

fn records() -> impl Strategy<Value = Vec<Vec<u8>>> {
    prop::collection::vec(prop::collection::vec(0..4_u8, 0..80), 0..20)
}

proptest! {
    #![proptest_config(csf_testkit::seeded(300))]

    #[test]
    fn records_survive_encoding_and_decoding(records in records()) {
        let decoded = Frame::decode(&frame(&records)).unwrap();
        prop_assert_eq!(decoded.id(), ID);
        prop_assert_eq!(decoded.kind(), FrameKind::Events);
        prop_assert_eq!(decoded.records().collect::<Vec<_>>(), records);
    }

    #[test]
    fn damage_is_always_detected(
        records in records(),
        at in any::<prop::sample::Index>(),
        flip in 1..=255_u8,
    ) {
        let mut bytes = frame(&records);
        let at = at.index(bytes.len());
        prop_assert!(Frame::decode(&bytes[..at]).is_err());
        bytes[at] ^= flip;
        prop_assert!(Frame::decode(&bytes).is_err());
        // Even if the checksum matches the damage, a frame that decodes must be consistent.
        if let Ok(decoded) = Frame::decode(&with_checksum(bytes)) {
            prop_assert_eq!(decoded.records().count(), decoded.count());
        }
    }
}

#[test]
fn fields_from_a_later_writer_are_skipped_and_a_later_version_is_left_alone() {
    let mut bytes = frame(&[b"one".into()]);
    bytes[FIELDS_LENGTH_AT] += 3;
    bytes.splice(BODY_AT..BODY_AT, *b"new");
    let mut bytes = with_checksum(bytes);
    assert_eq!(
        Frame::decode(&bytes).unwrap().records().collect::<Vec<_>>(),
        [b"one"]
    );
    bytes[VERSION_AT] = 2;
    assert_eq!(Frame::decode(&bytes).unwrap_err(), FrameError::Newer);
}

#[test]
fn size_is_bounded_before_and_after_compression() {
    let noise =
        (0..MAX_BODY_BYTES as u64 / 8 - 1).flat_map(|n| xxh3_64(&n.to_le_bytes()).to_le_bytes());
    assert!(frame(&[noise.collect()]).len() + 200 < 1 << 20);
    assert_eq!(
        Frame::decode(&frame(&[vec![0; MAX_BODY_BYTES]])).unwrap_err(),
        FrameError::Malformed("it unpacks to more than the limit")
    );
}
