use csf_core::internal::Origin;
use csf_queue::internal::{Frame, FrameError, FrameWriter, Kind, MAX_BODY_BYTES};
use proptest::prelude::*;

const ID: Origin = Origin {
    producer: u64::MAX,
    serial: 7,
};

fn frame(records: &[Vec<u8>]) -> Vec<u8> {
    let mut writer = FrameWriter::default();
    records
        .iter()
        .for_each(|record| writer.push(|out| out.extend_from_slice(record)));
    writer.finish(Kind::Events, ID).body().into()
}

fn with_checksum(mut bytes: Vec<u8>) -> Vec<u8> {
    let hash = xxhash_rust::xxh3::xxh3_64(&bytes[13..]);
    bytes[5..13].copy_from_slice(&hash.to_le_bytes());
    bytes
}

fn records() -> impl Strategy<Value = Vec<Vec<u8>>> {
    prop::collection::vec(prop::collection::vec(0..4_u8, 0..80), 0..20)
}

proptest! {
    #![proptest_config(csf_testkit::seeded(300))]

    #[test]
    fn records_come_back_as_they_went_in(records in records()) {
        let decoded = Frame::decode(&frame(&records)).unwrap();
        prop_assert_eq!((decoded.id(), decoded.kind()), (ID, Kind::Events));
        prop_assert_eq!(decoded.records().collect::<Vec<_>>(), records);
    }

    #[test]
    fn damage_never_passes(records in records(), at in any::<prop::sample::Index>(), flip in 1..=255_u8) {
        let mut bytes = frame(&records);
        let at = at.index(bytes.len());
        prop_assert!(Frame::decode(&bytes[..at]).is_err());
        bytes[at] ^= flip;
        prop_assert!(Frame::decode(&bytes).is_err());
        // Even with a checksum that fits, what is read must add up.
        if let Ok(decoded) = Frame::decode(&with_checksum(bytes)) {
            prop_assert_eq!(decoded.records().count(), decoded.count());
        }
    }
}

#[test]
fn fields_from_a_later_writer_are_skipped_and_a_later_version_is_left_alone() {
    let mut bytes = frame(&[b"one".into()]);
    bytes[13] += 3;
    bytes.splice(39..39, *b"new");
    let mut bytes = with_checksum(bytes);
    assert_eq!(
        Frame::decode(&bytes).unwrap().records().collect::<Vec<_>>(),
        [b"one"]
    );
    bytes[4] = 2;
    assert_eq!(Frame::decode(&bytes).unwrap_err(), FrameError::Newer);
}

#[test]
fn size_is_bounded_before_and_after_compression() {
    let noise = (0..MAX_BODY_BYTES as u64 / 8 - 1)
        .flat_map(|n| xxhash_rust::xxh3::xxh3_64(&n.to_le_bytes()).to_le_bytes());
    assert!(frame(&[noise.collect()]).len() + 200 < 1 << 20);
    assert_eq!(
        Frame::decode(&frame(&[vec![0; MAX_BODY_BYTES]])).unwrap_err(),
        FrameError::Malformed("it unpacks to more than the limit")
    );
}
