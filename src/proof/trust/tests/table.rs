//! Every cell of the table, through real chains and certificates.

use super::*;

const AUTHS: [Auth; 3] = [Auth::Chain, Auth::ChainOrQuery, Auth::ChainOrPkix];

/// Checks the outcome under each `auth`, and the hours left of a pin that had `pinned` hours.
/// `chain-or-key`, with the server's key listed, must do as `chain-or-pkix` does.
#[track_caller]
fn row(evidence: &Evidence, pinned: u16, outcomes: [&str; 3], pin: Option<u64>) {
    let with_key = if outcomes[2] == "pkix" { "key" } else { outcomes[2] };
    for (auth, expected) in AUTHS.into_iter().zip(outcomes).chain([(Auth::ChainOrKey, with_key)]) {
        let mut device = Device::new(auth);
        device.configure(|policy| policy.clock = ClockMode::Trusted);
        device.keys.extend(key_digest(&evidence.peer));
        device.accepts(&Server::signed(-1, 20).staples(pinned), synchronised(0));
        let outcome = match device.judge(evidence, synchronised(0)) {
            Judgement::Accept(acceptance) if acceptance.method == Method::Pkix => "pkix",
            Judgement::Accept(acceptance) if acceptance.method == Method::ListedKey => "key",
            Judgement::Accept(_) => "accept",
            Judgement::Query(_) => "query",
            Judgement::Refuse(_) => "refuse",
        };
        let left = device.pin().map(|pin| {
            pin.until(device.trust.time(synchronised(0))).unwrap().since(day(0)).as_secs() / 3600
        });
        assert_eq!((outcome, left), (expected, pin), "{auth}");
    }
}

#[test]
fn a_match_is_accepted_and_sets_the_pin() {
    let server = Server::signed(-1, 20);
    row(&server.staples(48), 0, ["accept"; 3], Some(48));
    row(&server.staples(48), 24, ["accept"; 3], Some(48));
    row(&server.staples(1), 24, ["accept"; 3], Some(1));
    row(&server.staples(0), 24, ["accept"; 3], None);
}

#[test]
fn a_mismatch_is_refused_and_its_lifetime_ignored() {
    let impostor = Server::signed(-1, 20).presenting(certificate(-9, 9));
    row(&impostor.staples(0), 24, ["refuse"; 3], Some(24));
    row(&impostor.staples(48), 0, ["refuse"; 3], None);
}

#[test]
fn unusable_records_leave_pkix_and_the_pin() {
    let server = Server::without_tlsa(-1, 20).publishing(4);
    row(&server.staples(0), 24, ["refuse", "refuse", "pkix"], Some(24));
    row(&server.staples(48), 0, ["refuse", "refuse", "pkix"], None);
}

#[test]
fn a_bad_chain_never_falls_back() {
    let server = Server::signed(-1, 20);
    let stapling = |data: &[u8]| server.showing(ChainSource::Stapled(data.into()));
    let incomplete = testkit::without(&server.records(), "example.", RecordType::DS);
    let whole = testkit::extension(0, &server.records());
    let stranger = Key::new("stranger");
    for evidence in [
        stapling(&testkit::extension(0, &incomplete)),
        stapling(&whole[..whole.len() - 1]),
        stapling(&[0, 0]),
        stapling(&[]),
        Server::signed(-9, -2).staples(0),
        Server::signed(2, 9).staples(0),
        Server::without_tlsa(-9, -2).staples(0),
        server.clone().with_keys(".", &[&stranger], &[&stranger]).staples(0),
    ] {
        row(&evidence, 24, ["refuse"; 3], Some(24));
        row(&evidence, 0, ["refuse"; 3], None);
    }
}

#[test]
fn a_denial_clears_the_pin_even_if_the_server_is_refused() {
    for server in [Server::without_tlsa(-1, 20), Server::unsigned(-1, 20)] {
        row(&server.staples(48), 24, ["refuse", "refuse", "pkix"], None);
        let mut device = Device::new(Auth::ChainOrPkix);
        device.accepts(&Server::signed(-1, 20).staples(24), synchronised(0));
        device.refuses(&server.presenting(certificate(-9, -2)).staples(48), synchronised(0));
        assert_eq!(device.pin(), None);
    }
}

#[test]
fn no_extension_is_refused_under_a_pin() {
    row(&bare(), 24, ["refuse"; 3], Some(24));
}

#[test]
fn no_extension_and_no_pin_leaves_the_opt_ins() {
    row(&bare(), 0, ["refuse", "query", "pkix"], None);
}

#[test]
fn pkix_needs_a_trusted_authority() {
    let own = crate::proof::dane::Identity::generate(&name(HOST)).unwrap().certificate;
    let evidence = Evidence { peer: Peer::Certificates(vec![own]), chain: ChainSource::Missing };
    Device::new(Auth::ChainOrPkix).refuses(&evidence, synchronised(0));
}

#[test]
fn only_a_listed_key_of_the_servers_own_will_do_whatever_its_names_and_dates() {
    let (listed, other) = (certificate(-90, -30), certificate(-9, 9));
    let raw = Peer::RawPublicKey(crate::proof::dane::public_key(&listed).unwrap().into_owned());
    let showing = |peer| Evidence { peer, chain: ChainSource::Missing };
    let mut device = Device::new(Auth::ChainOrKey);
    device.keys = vec![[0; 32], key_digest(&raw).unwrap()];
    for peer in [raw, Peer::Certificates(vec![listed.clone()])] {
        let acceptance = device.accepts(&showing(peer), synchronised(0));
        assert_eq!((acceptance.method, acceptance.timing), (Method::ListedKey, Timing::Current));
    }
    let borrowed = showing(Peer::Certificates(vec![other, listed]));
    let refusal = device.refuses(&borrowed, synchronised(0)).to_string();
    let own = data_encoding::BASE64.encode(&key_digest(&borrowed.peer).unwrap());
    assert!(refusal.contains(&own), "{refusal}");
}

#[test]
fn a_queried_chain_is_judged_alike_but_sets_no_pin() {
    let (mut device, now) = (Device::new(Auth::ChainOrQuery), synchronised(0));
    assert!(matches!(device.judge(&bare(), now), Judgement::Query(zones) if zones == [name(".")]));
    let server = Server::signed(-1, 20);
    let acceptance = device.accepts(&server.queried(), now);
    assert_eq!((acceptance.method, device.pin()), (Method::QueriedChain, None));
    device.refuses(&server.clone().presenting(certificate(-9, 9)).queried(), now);
    device.refuses(&Server::without_tlsa(-1, 20).queried(), now);

    Device::new(Auth::Chain).refuses(&server.queried(), now);
    device.accepts(&server.staples(24), now);
    device.refuses(&server.queried(), now);
}

#[test]
fn an_acceptance_says_how_long_its_proof_lasts() {
    let mut server = Server::without_tlsa(-1, 20).presenting(certificate(-9, 7)).publishing(1);
    let mut device = Device::new(Auth::Chain);
    let acceptance = device.accepts(&server.staples(0), synchronised(0));
    assert_eq!((acceptance.ttl, acceptance.expires), (Some(crate::values::time::HOUR), day(7)));
    server.world.zone("example.").signer.valid.1 = day(3).unix();
    assert_eq!(device.accepts(&server.staples(0), synchronised(0)).expires, day(3));
}

#[test]
fn a_refusal_names_the_cause_and_the_culprit() {
    let mut device = Device::new(Auth::Chain);
    let expired = Server::signed(-9, -2).staples(0);
    let refusal = device.refuses(&expired, synchronised(0));
    assert!(refusal.to_string().contains(&format!("expired {}", day(-2))), "{refusal}");
    assert_eq!(refusal.fault, Fault::Proof);
    assert_eq!(device.refuses(&bare(), synchronised(0)).fault, Fault::Config);
    device.configure(|policy| policy.clock = ClockMode::Trusted);
    assert_eq!(device.refuses(&expired, unsynchronised(0)).fault, Fault::Clock);
}
