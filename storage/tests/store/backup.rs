//! The backup file, and the parsers under random input.

use nudra_storage::backup::{Error, Reader, Writer};
use nudra_storage::fuzzing;

fn backup_of(count: u32) -> Vec<u8> {
    let mut writer = Writer::new(Vec::new()).unwrap();
    for number in 0..count {
        writer.entry(&number.to_be_bytes(), &[7; 1014]).unwrap();
    }
    writer.finish().unwrap()
}

fn count_entries(file: &[u8]) -> Result<u32, Error> {
    let mut reader = Reader::new(file)?;
    let mut count = 0u32;
    while let Some((key, value)) = reader.next_entry()? {
        assert_eq!((key, value), (&count.to_be_bytes()[..], &[7; 1014][..]));
        count += 1;
    }
    Ok(count)
}

#[test]
fn entries_come_back_in_order() {
    for count in [0, 1, 256, 1000] {
        assert_eq!(count_entries(&backup_of(count)).unwrap(), count);
    }
}

#[test]
fn every_cut_and_every_flipped_byte_is_refused() {
    let mut file = backup_of(2);
    for place in 0..file.len() {
        assert!(count_entries(&file[..place]).is_err());
        file[place] ^= 0x10;
        assert!(count_entries(&file).is_err());
        file[place] ^= 0x10;
    }
}

#[test]
fn errors_name_their_cause() {
    const BLOCK: usize = 24 + (256 << 10);
    let file = backup_of(1000);
    let without_second_block = [&file[..24 + BLOCK], &file[24 + 2 * BLOCK..]].concat();
    assert!(matches!(
        count_entries(&without_second_block),
        Err(Error::Damaged { offset }) if offset == 24 + BLOCK as u64
    ));
    assert!(matches!(
        count_entries(&file[..24 + BLOCK]),
        Err(Error::Truncated)
    ));
    assert!(matches!(
        count_entries(&[&file[..], b"x"].concat()),
        Err(Error::Damaged { .. })
    ));
    assert!(matches!(
        count_entries(b"{\"path\": 1}"),
        Err(Error::NotABackup)
    ));

    let mut newer = [&file[..8], &3u64.to_le_bytes()].concat();
    newer.extend(xxhash_rust::xxh3::xxh3_64(&newer).to_le_bytes());
    assert!(matches!(
        count_entries(&newer),
        Err(Error::NewerFormat { found: 3 })
    ));
}

#[test]
fn parsers_keep_their_properties_on_random_input() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..3000 {
        // Mostly small bytes, which make plausible lengths.
        let mut byte = || [0, 0, 0, 1, 2, 255, rng.u8(..)][rng.usize(..7)];
        let data: Vec<u8> = (0..byte()).map(|_| byte()).collect();
        fuzzing::log_record(&data);
        fuzzing::backup_file(&data);
    }
}
