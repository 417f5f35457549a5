//! TLSA records that need a certification path.

use rcgen::{ExtendedKeyUsagePurpose, GeneralSubtree, KeyUsagePurpose, NameConstraints};
use webpki::Error;

use super::*;
use crate::proof::dane::mismatch::PathFault;

/// Root, intermediate and server.
fn hierarchy(root: Edit<'_>, middle: Edit<'_>, leaf: Edit<'_>) -> [Party; 3] {
    let root = Party::self_signed("Root", root);
    let middle = root.issue("Middle", middle);
    let leaf = middle.issue(HOST, leaf);
    [root, middle, leaf]
}

/// The verdict of usages 0, 1 and 2 and of plain PKIX, which must agree.
fn verdict(root: Edit<'_>, middle: Edit<'_>, leaf: Edit<'_>) -> Result<(), Mismatch> {
    let [root, middle, leaf] = hierarchy(root, middle, leaf);
    let sent = [&leaf, &middle, &root];
    let authorities = store(&[&root]);
    let plain = pkix(&peer(&sent), &host(), &authorities, Window::at(year(2030))).map(drop);
    for record in [root.tlsa(0, 0, 1), leaf.tlsa(1, 1, 1), root.tlsa(2, 0, 1), root.tlsa(2, 1, 0)] {
        assert_eq!(judge(&[record], &sent, &[&root]).map(drop), plain);
    }
    plain
}

#[test]
fn every_kind_of_record_matches_at_its_own_depth_only() {
    let [root, middle, leaf] = hierarchy(PLAIN, PLAIN, PLAIN);
    let sent = [&leaf, &middle, &root];
    for (depth, party) in sent.iter().enumerate() {
        for code in 0..24 {
            let record = party.tlsa(code / 6, code / 3 % 2, code % 3);
            let names_leaf = matches!(record.usage, Usage::PkixEe | Usage::DaneEe);
            let expected = (names_leaf == (depth == 0)).then_some(depth);
            assert_eq!(judge(&[record], &sent, &[&root]).ok(), expected, "{code} at {depth}");
        }
    }
}

#[test]
fn usages_0_and_1_need_the_ca_store_and_usage_2_does_not() {
    let [root, middle, leaf] = hierarchy(PLAIN, PLAIN, PLAIN);
    let (sent, stranger) = ([&leaf, &middle, &root], Party::self_signed("Other", PLAIN));
    for record in [root.tlsa(0, 0, 0), leaf.tlsa(1, 1, 1)] {
        assert_eq!(judge(&[record], &sent, &[&stranger]), Err(Error::UnknownIssuer.into()));
    }
    assert!(matches!(judge(&[root.tlsa(0, 0, 1)], &sent, &[]), Err(Mismatch::NoAuthorities(_))));
    assert_eq!(judge(&[root.tlsa(0, 0, 1), root.tlsa(2, 0, 1)], &sent, &[]), Ok(2));
}

#[test]
fn issuers_may_come_from_dns_alone() {
    let [root, middle, leaf] = hierarchy(PLAIN, PLAIN, PLAIN);
    for selector in [0, 1] {
        assert_eq!(judge(&[middle.tlsa(2, selector, 0)], &[&leaf], &[]), Ok(1));
        assert_eq!(judge(&[root.tlsa(2, selector, 0)], &[&leaf, &middle], &[]), Ok(2));
        assert!(judge(&[root.tlsa(2, selector, 0)], &[&leaf], &[]).is_err());
        assert!(judge(&[root.tlsa(2, selector, 1)], &[&leaf, &middle], &[&root]).is_err());
    }
    assert_eq!(judge(&[middle.tlsa(0, 0, 0)], &[&leaf], &[&root]), Ok(1));
    assert!(judge(&[middle.tlsa(0, 0, 1)], &[&leaf], &[&root]).is_err());
}

#[test]
fn a_certificate_that_is_sent_but_not_on_the_path_proves_nothing() {
    let [root, middle, _] = hierarchy(PLAIN, PLAIN, PLAIN);
    let [other_root, namesake, leaf] = hierarchy(PLAIN, PLAIN, PLAIN);
    let sent = [&leaf, &middle, &namesake, &root];
    let trusted = [&root, &other_root];
    for (usage, selector, matching) in [(0, 0, 0), (0, 1, 1), (2, 0, 0), (2, 1, 0), (2, 1, 1)] {
        let by = |party: &Party| judge(&[party.tlsa(usage, selector, matching)], &sent, &trusted);
        assert_eq!(by(&namesake), Ok(1));
        assert!(by(&middle).is_err() && by(&root).is_err());
    }
}

#[test]
fn a_server_is_not_its_own_trust_anchor() {
    let server = Party::self_signed(HOST, PLAIN);
    for (usage, selector, matching) in [(2, 0, 0), (2, 0, 1), (2, 1, 0), (2, 1, 1), (0, 0, 1)] {
        let records = [server.tlsa(usage, selector, matching)];
        for sent in [&[&server][..], &[&server, &server]] {
            assert_eq!(judge(&records, sent, &[&server]), Err(Mismatch::NoRecordMatches));
        }
    }
    assert_eq!(judge(&[server.tlsa(1, 0, 1)], &[&server], &[&server]), Ok(0));
}

#[test]
fn pkix_ta_looks_past_a_trusted_intermediate_and_along_a_cross_signature() {
    let [root, middle, leaf] = hierarchy(PLAIN, PLAIN, PLAIN);
    assert_eq!(judge(&[root.tlsa(0, 0, 1)], &[&leaf], &[&middle, &root]), Ok(2));
    let old_root = Party::self_signed("Old", PLAIN);
    let cross = Party::new("Root", root.key(), Some(&old_root), PLAIN);
    let (sent, trusted) = ([&leaf, &cross, &middle], [&root, &old_root]);
    assert_eq!(judge(&[old_root.tlsa(0, 0, 1)], &sent, &trusted), Ok(3));
    assert_eq!(judge(&[root.tlsa(2, 0, 0)], &sent, &[]), Ok(2));
}

#[test]
fn the_name_must_be_in_the_certificate() {
    let named = |name: &'static str| {
        let names = vec![rcgen::SanType::DnsName(name.parse().unwrap())];
        verdict(PLAIN, PLAIN, &|leaf| leaf.subject_alt_names = names.clone())
    };
    assert_eq!(named("dns.EXAMPLE"), Ok(()));
    assert_eq!(named("www.example"), Err(Mismatch::WrongName("DNS.example".into())));
}

#[test]
fn issuers_and_anchors_are_held_to_their_limits() {
    let either = |edit: Edit<'_>| {
        let of_anchor = verdict(edit, PLAIN, PLAIN);
        assert_eq!(verdict(PLAIN, edit, PLAIN).is_ok(), of_anchor.is_ok());
        of_anchor
    };
    let only = |zone: &str| {
        let permitted_subtrees = vec![GeneralSubtree::DnsName(zone.into())];
        Some(NameConstraints { permitted_subtrees, excluded_subtrees: Vec::new() })
    };
    let misused = Err(Mismatch::Path(PathFault::KeyUsage));
    for no_ca in [IsCa::NoCa, IsCa::ExplicitNoCa] {
        assert_eq!(either(&|ca| ca.is_ca = no_ca), Err(Error::EndEntityUsedAsCa.into()));
    }
    assert_eq!(either(&|ca| ca.name_constraints = only("example")), Ok(()));
    let outside = either(&|ca| ca.name_constraints = only("test"));
    assert_eq!(outside, Err(Error::NameConstraintViolation.into()));
    assert_eq!(either(&|ca| ca.key_usages = vec![KeyUsagePurpose::KeyCertSign]), Ok(()));
    assert_eq!(either(&|ca| ca.key_usages = vec![KeyUsagePurpose::CrlSign]), misused);
    let purpose = |purpose: ExtendedKeyUsagePurpose| {
        either(&|ca| ca.extended_key_usages = vec![purpose.clone()])
    };
    assert_eq!(purpose(ExtendedKeyUsagePurpose::ServerAuth), Ok(()));
    assert_eq!(purpose(ExtendedKeyUsagePurpose::ClientAuth), misused);
    let length = |limit| {
        verdict(&|root| root.is_ca = IsCa::Ca(BasicConstraints::Constrained(limit)), PLAIN, PLAIN)
    };
    assert_eq!(length(1), Ok(()));
    assert_eq!(length(0), Err(Error::PathLenConstraintViolated.into()));
}

#[test]
fn the_servers_key_must_be_for_signing_as_a_tls_server() {
    let usage = |usage| verdict(PLAIN, PLAIN, &|leaf| leaf.key_usages = vec![usage]);
    assert_eq!(usage(KeyUsagePurpose::DigitalSignature), Ok(()));
    assert_eq!(usage(KeyUsagePurpose::KeyEncipherment), Err(Mismatch::Path(PathFault::KeyUsage)));
    let client = vec![ExtendedKeyUsagePurpose::ClientAuth];
    assert!(verdict(PLAIN, PLAIN, &|leaf| leaf.extended_key_usages = client.clone()).is_err());
}

#[test]
fn the_dates_of_every_certificate_count() {
    let at = year(2030);
    let expired = Mismatch::Expired { until: year(2029), at };
    let early = Mismatch::NotYetValid { from: year(2031), at };
    for (edit, expected) in [(years(2020, 2029), expired), (years(2031, 2040), early)] {
        assert_eq!(verdict(&edit, PLAIN, PLAIN), Err(expected.clone()));
        assert_eq!(verdict(PLAIN, &edit, PLAIN), Err(expected.clone()));
        assert_eq!(verdict(PLAIN, PLAIN, &edit), Err(expected));
    }
}

#[test]
fn a_path_must_be_wholly_valid_at_one_instant_of_the_window() {
    let within = |middle: Edit<'_>, when| {
        let [root, middle, leaf] = hierarchy(PLAIN, middle, &years(2025, 2030));
        match judge_at(&[root.tlsa(2, 0, 0)], &peer(&[&leaf, &middle]), &[], when) {
            Outcome::Match(found) => Ok(found.valid),
            other => Err(other),
        }
    };
    let overlap = Window { from: year(2028), until: year(2030) };
    for when in [Window::ALWAYS, Window::not_before(year(1970)), Window::at(year(2030))] {
        assert_eq!(within(&years(2028, 2035), when), Ok(overlap));
    }
    let expired = Mismatch::Expired { until: year(2030), at: year(2031) };
    let too_late = within(&years(2028, 2035), Window::not_before(year(2031)));
    assert_eq!(too_late, Err(Outcome::Mismatch(expired)));
    let never = Outcome::Mismatch(Mismatch::Path(PathFault::Dates));
    assert_eq!(within(&years(2031, 2035), Window::ALWAYS), Err(never));
}

#[test]
fn the_clock_is_not_blamed_for_a_forgery_that_is_also_expired() {
    let [real, forger] = [(); 2].map(|()| Party::self_signed("Root", PLAIN));
    let judge =
        |ca: &Party| judge(&[real.tlsa(2, 0, 0)], &[&ca.issue(HOST, &years(2020, 2021))], &[]);
    assert!(judge(&real).unwrap_err().is_about_dates());
    assert_eq!(judge(&forger), Err(Error::InvalidSignatureForPublicKey.into()));
}

#[test]
fn an_expired_issuer_does_not_hide_its_renewal() {
    let [root, expired, leaf] = hierarchy(PLAIN, &years(2020, 2021), PLAIN);
    let renewed = Party::new("Middle", expired.key(), Some(&root), PLAIN);
    for anchor in [&root, &renewed] {
        assert!(judge(&[anchor.tlsa(2, 1, 1)], &[&leaf, &expired, &renewed, &root], &[]).is_ok());
    }
}

#[test]
fn only_the_authority_that_served_stays_in_memory() {
    let [first, second] = ["First", "Second"].map(|name| Party::self_signed(name, PLAIN));
    let once = std::sync::Mutex::new(Some(vec![first.der.clone(), second.der.clone()]));
    let authorities = Authorities::new(move || once.lock().unwrap().take().ok_or("gone".into()));
    let issued_by =
        |ca: &Party| pkix(&peer(&[&ca.issue(HOST, PLAIN)]), &host(), &authorities, Window::ALWAYS);
    assert!(issued_by(&first).is_ok());
    assert!(issued_by(&first).is_ok());
    assert!(matches!(issued_by(&second), Err(Mismatch::NoAuthorities(_))));
}

#[test]
fn certificates_beyond_the_cap_are_ignored() {
    let [root, middle, leaf] = hierarchy(PLAIN, PLAIN, PLAIN);
    let with_issuer_at = |place: usize| {
        let sent = [vec![&leaf], vec![&root; place - 2], vec![&middle]].concat();
        judge(&[middle.tlsa(2, 1, 1)], &sent, &[])
    };
    assert_eq!(with_issuer_at(limits::MAX_CERTIFICATES_SENT), Ok(1));
    assert_eq!(with_issuer_at(limits::MAX_CERTIFICATES_SENT + 1), Err(Mismatch::NoRecordMatches));
}

#[test]
fn a_maze_of_issuers_and_records_is_given_up() {
    let root = Party::self_signed("Maze", PLAIN);
    let maze: Vec<_> = (0..100).map(|_| root.issue("Maze", PLAIN)).collect();
    let leaf = root.issue(HOST, PLAIN);
    let sent: Vec<_> = [&leaf].into_iter().chain(&maze).collect();
    let records: Vec<_> = maze.iter().map(|ca| ca.tlsa(2, 1, 0)).collect();
    assert_eq!(judge(&records, &sent, &[]), Err(Error::MaximumSignatureChecksExceeded.into()));
}

/// As `openssl req -x509 -subj /CN=dns.example` makes it, and then edited.
fn self_signed_ca(edit: Edit<'_>) -> Party {
    Party::self_signed(HOST, &|parameters| {
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.subject_alt_names.clear();
        edit(parameters);
    })
}

fn by_store(server: &Party, trusted: &Party) -> Result<Window, Mismatch> {
    pkix(&peer(&[server]), &host(), &store(&[trusted]), Window::at(year(2030)))
}

fn named(host: &'static str) -> impl Fn(&mut CertificateParams) {
    move |own| own.subject_alt_names = vec![rcgen::SanType::DnsName(host.parse().unwrap())]
}

#[test]
fn a_self_signed_certificate_in_the_store_is_held_to_its_name_dates_and_usages() {
    let alone = |edit: Edit<'_>| {
        let server = self_signed_ca(edit);
        by_store(&server, &server)
    };
    let valid = Ok(Window { from: year(2020), until: year(2040) });
    assert_eq!((alone(PLAIN), alone(&named(HOST))), (valid.clone(), valid));
    let wrong_name = Err(Mismatch::WrongName("DNS.example".into()));
    assert_eq!(alone(&named("other.example")), wrong_name);
    assert_eq!(
        alone(&|own| own.distinguished_name.push(DnType::CommonName, "a.example")),
        wrong_name
    );
    assert!(matches!(alone(&years(2020, 2025)), Err(Mismatch::Expired { .. })));
    assert!(matches!(alone(&years(2035, 2040)), Err(Mismatch::NotYetValid { .. })));
    let forbidden = Err(Mismatch::Path(PathFault::KeyUsage));
    assert_eq!(alone(&|own| own.key_usages = vec![rcgen::KeyUsagePurpose::KeyCertSign]), forbidden);
    let clients_only = rcgen::ExtendedKeyUsagePurpose::ClientAuth;
    assert_eq!(alone(&|own| own.extended_key_usages = vec![clients_only.clone()]), forbidden);
}

#[test]
fn only_the_very_certificate_in_the_store_may_be_a_ca_or_lack_alternative_names() {
    let trusted = self_signed_ca(&named(HOST));
    let as_ca = |own: &mut CertificateParams| own.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    assert!(by_store(&trusted.issue(HOST, PLAIN), &trusted).is_ok());
    for other in [
        self_signed_ca(&named(HOST)),
        Party::new(HOST, trusted.key(), None, &as_ca),
        trusted.issue(HOST, &as_ca),
        trusted.issue(HOST, &|own| own.subject_alt_names.clear()),
    ] {
        assert!(by_store(&other, &trusted).is_err());
    }
    assert_eq!(judge(&[trusted.tlsa(1, 1, 1)], &[&trusted], &[&trusted]), Ok(0));
    for usage in [0, 2] {
        assert!(judge(&[trusted.tlsa(usage, 1, 1)], &[&trusted], &[&trusted]).is_err());
    }
}
