//! RFC 5155's appendices. Its keys are too short to accept, so its records are signed anew.

use super::*;
use crate::dns::zonefile;
use crate::proof::dnssec::nsec::Parameters;

fn rows(table: &str) -> impl Iterator<Item = Vec<&str>> {
    table.lines().skip(1).map(|line| line.split('\t').collect())
}

#[test]
fn hashes_match() {
    let parameters = Parameters { iterations: 12, salt: &[0xaa, 0xbb, 0xcc, 0xdd] };
    let table = Vec::from_iter(rows(include_str!("../../../../tests/vectors/rfc5155/hashes.tsv")));
    assert_eq!(table.len(), 16);
    for row in table {
        let hash = parameters.hash(&name(&row[0].to_uppercase())).unwrap();
        assert_eq!(data_encoding::BASE32_DNSSEC.encode(&hash), row[3]);
    }
}

/// The verdict on each response of appendix B, and the one that its table expects.
fn responses(opt_out: bool) -> Vec<(&'static str, &'static str)> {
    let zone =
        zonefile::parse(include_str!("../../../../tests/vectors/rfc5155/example.zone")).unwrap();
    let signed = |owner: &str, kind| {
        let record =
            zone.iter().find(|record| (&record.owner, record.kind) == (&name(owner), kind));
        let mut record = Rr::new(owner, kind, record.unwrap().rdata.clone());
        if kind == NSEC3 {
            record.rdata[1] = opt_out.into();
        }
        signer("example.").signed(&[record])
    };
    let respond = |row: Vec<&'static str>| {
        let mut records = world().keys("example.");
        records.extend(row[3].split(',').flat_map(|owner| signed(owner, NSEC3)));
        match row[0] {
            "B.4" => records.extend(renamed(&signed("*.w.example.", RecordType::MX), row[1])),
            "B.6" => records = without(&records, "example.", DS),
            _ => {}
        }
        (verdict(&records, row[1], zonefile::parse_type(row[2]).unwrap()).word(), row[6])
    };
    rows(include_str!("../../../../tests/vectors/rfc5155/cases.tsv")).map(respond).collect()
}

#[test]
fn responses_get_their_verdicts() {
    let (found, expected): (Vec<_>, Vec<_>) = responses(true).into_iter().unzip();
    assert_eq!((found.len(), found), (7, expected));
}

#[test]
fn without_opt_out_the_same_records_are_conclusive() {
    let found: Vec<_> = responses(false).into_iter().map(|(found, _)| found).collect();
    // B.3 is left out: its delegation cannot exist without opt-out.
    assert_eq!(found[..3], ["absent"; 3]);
    assert_eq!(found[4..], ["secure", "absent", "bogus"]);
}
