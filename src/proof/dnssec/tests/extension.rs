//! The two layouts of the extension's data.

use super::*;
use crate::testkit::extension;

fn with_length(records: &[Rr]) -> Vec<u8> {
    let body = wire(records);
    [&[0, 7], &(body.len() as u16).to_be_bytes(), &body[..]].concat()
}

/// `first`, and filler up to `size` bytes.
fn sized(first: Rr, size: usize) -> [Rr; 2] {
    let filler = size - wire(std::slice::from_ref(&first)).len() - 11;
    [first, Rr::new(".", TXT, vec![0; filler])]
}

#[test]
fn both_layouts_are_read_and_one_is_written() {
    let records = world().chain(OWNER, TLSA);
    for bytes in [extension(7, &records), with_length(&records)] {
        assert_eq!(Chain::from_extension(&bytes), Ok((7, chain(&records))));
        assert!(Chain::from_extension(&bytes[..bytes.len() - 1]).is_err());
    }
    assert_eq!(chain(&records).to_extension(7), Ok(extension(7, &records)));
    assert_eq!(Chain::from_extension(&[0]), Err(BadChain::NoLifetime));
}

#[test]
fn name_that_looks_like_the_length_is_still_a_name() {
    let records = sized(tlsa(OWNER), usize::from(u16::from_be_bytes(*b"\x04_")) + 2);
    assert_eq!(Chain::from_extension(&extension(7, &records)), Ok((7, chain(&records))));
}

#[test]
fn signed_owner_decides_when_both_layouts_parse() {
    // Read from its third byte, this name has one label of 56 bytes and then ends as it should.
    let owner = format!("_853._tcp.{}.{ZONE}", "a".repeat(48));
    let mut records = signer(ZONE).signed(&[tlsa(&owner)]);
    let size = usize::from(u16::from_be_bytes(*b"\x04_")) + 2 - wire(&records).len();
    records.extend(sized(tlsa(OWNER), size));
    assert!(Chain::from_records(&wire(&records)[2..]).is_ok());
    assert_eq!(Chain::from_extension(&extension(7, &records)), Ok((7, chain(&records))));
}

#[test]
fn length_that_looks_like_a_label_is_still_a_length() {
    let records = sized(tlsa(OWNER), 0x0610);
    assert!(Chain::from_records(&with_length(&records)[2..]).is_ok());
    assert_eq!(Chain::from_extension(&with_length(&records)), Ok((7, chain(&records))));
}

#[test]
fn chain_must_fit_the_extension() {
    assert!(chain(&sized(tlsa(OWNER), 65_533)).to_extension(0).is_ok());
    assert_eq!(chain(&sized(tlsa(OWNER), 65_534)).to_extension(0), Err(BadChain::TooLarge(65_536)));
}
