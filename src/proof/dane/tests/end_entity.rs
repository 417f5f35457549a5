//! TLSA records that name the server's own certificate or key.

use data_encoding::HEXLOWER;
use proptest::prelude::*;
use rustls::pki_types::pem::PemObject;

use super::*;
use crate::proof::dane::record::Unusable;

fn rfc_6698_certificate() -> CertificateDer<'static> {
    CertificateDer::from_pem_slice(include_bytes!("../../../../tests/vectors/rfc6698/cert.pem"))
        .unwrap()
}

/// The certificate is of version 1, signed with SHA-1, for another name, and expired.
#[test]
fn the_associations_of_rfc_6698_match_its_certificate_and_no_other() {
    let rows: Vec<_> = include_str!("../../../../tests/vectors/rfc6698/tlsa.tsv").lines().collect();
    assert_eq!(rows.len(), 7);
    let peer = Peer::Certificates(vec![rfc_6698_certificate()]);
    let other = Party::self_signed(HOST, PLAIN);
    for row in &rows[1..] {
        let fields: Vec<_> = row.split('\t').collect();
        let hex = format!("030{}0{}{}", fields[0], fields[1], fields[2]);
        let record = Tlsa::from_rdata(&HEXLOWER.decode(hex.as_bytes()).unwrap()).unwrap();
        let expected = Match { record: record.clone(), depth: 0, valid: Window::ALWAYS };
        let records = [record];
        assert_eq!(
            judge_at(&records, &peer, &[], Window::at(year(2030))),
            Outcome::Match(expected)
        );
        assert_eq!(judge(&records, &[&other], &[]), Err(Mismatch::NoRecordMatches));
    }
}

#[test]
fn dane_ee_takes_any_certificate_whose_key_can_be_read() {
    let odd = Party::self_signed("CA", &|parameters| {
        let mut unknown = rcgen::CustomExtension::from_oid_content(&[1, 2, 3, 4], vec![5, 0]);
        unknown.set_criticality(true);
        parameters.custom_extensions.push(unknown);
        years(2001, 1960)(parameters);
    });
    assert_eq!(judge(&[odd.tlsa(3, 1, 1)], &[&odd], &[]), Ok(0));
}

#[test]
fn dane_ee_looks_only_at_the_first_certificate() {
    let [real, impostor] = [(); 2].map(|()| Party::self_signed(HOST, PLAIN));
    let records = [real.tlsa(3, 1, 1)];
    assert_eq!(judge(&records, &[&real, &impostor], &[]), Ok(0));
    assert_eq!(judge(&records, &[&impostor, &real], &[]), Err(Mismatch::NoRecordMatches));
    for sent in [vec![], vec![vec![0x30, 0].into(), real.der.clone()]] {
        let outcome = judge_at(&records, &Peer::Certificates(sent), &[], Window::ALWAYS);
        assert_eq!(outcome, Outcome::Mismatch(Mismatch::Unreadable));
    }
}

#[test]
fn unusable_records_are_told_apart() {
    let record = |head: [u8; 3], length| Tlsa::from_rdata(&[&head[..], &vec![7; length]].concat());
    assert!(record([3, 1, 1], 32).is_ok());
    assert_eq!(record([4, 1, 1], 32), Err(Unusable::Unknown("usage", 4)));
    assert_eq!(record([3, 255, 1], 32), Err(Unusable::Unknown("selector", 255)));
    assert_eq!(record([3, 1, 3], 32), Err(Unusable::Unknown("matching type", 3)));
    assert_eq!(record([3, 1, 1], 31), Err(Unusable::DigestLength { found: 31, expected: 32 }));
    assert_eq!(record([3, 1, 2], 32), Err(Unusable::DigestLength { found: 32, expected: 64 }));
    assert_eq!(record([2, 0, 0], 32), Err(Unusable::NotCertificate));
    assert_eq!(record([2, 1, 0], 0), Err(Unusable::NotPublicKey));
    assert_eq!(Tlsa::from_rdata(&[3, 1]), Err(Unusable::CutShort));
    let server = peer(&[&Party::self_signed(HOST, PLAIN)]);
    assert_eq!(judge_at(&[], &server, &[], Window::ALWAYS), Outcome::NoneUsable);
}

#[test]
fn a_stronger_digest_hides_a_weaker_one_of_the_same_usage_and_selector() {
    let [server, other] = [(); 2].map(|()| Party::self_signed(HOST, PLAIN));
    let beside = |ours, theirs| judge(&[ours, theirs], &[&server], &[]).is_ok();
    assert!(!beside(server.tlsa(3, 1, 1), other.tlsa(3, 1, 2)));
    assert!(beside(server.tlsa(3, 1, 2), other.tlsa(3, 1, 1)));
    assert!(beside(server.tlsa(3, 1, 1), other.tlsa(3, 0, 2)));
    assert!(beside(server.tlsa(3, 1, 1), other.tlsa(2, 1, 2)));
    assert!(beside(server.tlsa(3, 1, 0), other.tlsa(3, 1, 2)));
    assert!(beside(server.tlsa(3, 1, 1), other.tlsa(3, 1, 0)));
}

#[test]
fn a_raw_public_key_needs_usage_3_and_selector_1() {
    let server = Party::self_signed(HOST, PLAIN);
    let raw = Peer::RawPublicKey(public_key(&server.der).unwrap().into_owned());
    for code in 0..24 {
        let (usage, selector, matching) = (code / 6, code / 3 % 2, code % 3);
        let record = server.tlsa(usage, selector, matching);
        let outcome = judge_at(&[record], &raw, &[&server], Window::ALWAYS);
        assert_eq!(matches!(outcome, Outcome::Match(_)), (usage, selector) == (3, 1), "{code}");
    }
    let other = Party::self_signed(HOST, PLAIN).tlsa(3, 1, 1);
    let refused = Outcome::Mismatch(Mismatch::RawPublicKey);
    assert_eq!(judge_at(&[other], &raw, &[], Window::ALWAYS), refused);
    assert_eq!(
        pkix(&raw, &host(), &store(&[&server]), Window::ALWAYS),
        Err(Mismatch::RawPublicKey)
    );
}

proptest! {
    #[test]
    fn a_changed_certificate_never_passes_as_issued(at: prop::sample::Index, flip in 1..=255u8) {
        let ca = Party::self_signed("CA", PLAIN);
        let mut leaf = ca.issue(HOST, PLAIN).der.to_vec();
        *at.get_mut(&mut leaf) ^= flip;
        let sent = Peer::Certificates(vec![leaf.into(), ca.der.clone()]);
        let outcome = judge_at(&[ca.tlsa(2, 1, 1)], &sent, &[], Window::ALWAYS);
        prop_assert!(matches!(outcome, Outcome::Mismatch(why) if !why.is_about_dates()));
    }
}
