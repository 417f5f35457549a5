//! Unusual chains that honest signers produce, none of which may be bogus.

use super::*;

#[test]
fn colliding_tag_is_paid_for_once_and_not_for_each_set() {
    let mut world = world();
    let real = signer(ZONE).key;
    let mut twin = real.clone();
    twin.public.swap(0, (2..32).step_by(2).find(|&at| real.public[at] < real.public[0]).unwrap());
    assert!(twin.tag() == real.tag() && twin.rdata() < real.rdata());
    world.zone(ZONE).published.push(twin);
    let mut target = OWNER.to_owned();
    for hop in 0..MAX_ALIASES {
        let alias = format!("a{hop}.{ZONE}");
        world.add(Rr::pointing(&alias, CNAME, &target));
        target = alias;
    }
    assert_eq!(word(&world.chain(&target, TLSA), &target), "secure");
}

/// RFC 6781 section 4.1.4, as the caches on the way may show it.
#[test]
fn each_stage_of_an_algorithm_rollover_is_secure() {
    let (old, unknown) = (Key::new(ZONE), Key { algorithm: 16, ..Key::new("Ed448") });
    for new in [Key::p384(), unknown] {
        let mut stages = vec![vec![&old], vec![&old, &new]];
        stages.extend((new.algorithm == 14).then(|| vec![&new]));
        for named in stages {
            let mut world = world();
            named.iter().for_each(|key| _ = world.add(key.ds(ZONE)));
            let zone = world.zone(ZONE);
            zone.published.push(new.clone());
            zone.signing.push(new.clone());
            let mut records = world.chain(OWNER, TLSA);
            for valid in [(NOW - 9 * DAY, NOW - DAY), (NOW, NOW + 9 * DAY)] {
                records.push(new.signer(ZONE, valid).sign(&[tlsa(OWNER)]));
            }
            assert_eq!(word(&records, OWNER), "secure");
        }
    }
}

/// RFC 9824 sections 3.1 to 3.4.
#[test]
fn compact_denials_are_understood() {
    let nxname = RecordType::from(128);
    let compact = |owner: &str, types: &[RecordType]| {
        let types = [types, &[RRSIG, NSEC]].concat();
        signed_by(ZONE, &[nsec(owner, &format!("\0.{owner}"), &types)])
    };
    for types in [&[nxname][..], &[A, TXT], &[]] {
        assert_eq!(word(&compact(OWNER, types), OWNER), "absent");
        assert_eq!(word(&compact("_tcp.dns.resolver.example.", types), OWNER), "bogus");
    }
    let cut = nsec("dns.resolver.example.", "dns\0.resolver.example.", &[NS, RRSIG, NSEC]);
    assert_eq!(word(&signed_by(ZONE, &[cut]), OWNER), "insecure");
}

#[test]
fn zone_may_start_at_any_label_of_the_name() {
    for denial in [Denial::Nsec, nsec3(0, false)] {
        for apex in ["_tcp.dns.resolver.example.", OWNER] {
            let mut world = World::new(VALID);
            world.zone(ZONE).denial = denial.clone();
            world.zone(apex).denial = denial.clone();
            assert_eq!(word(&world.chain(OWNER, TLSA), OWNER), "absent");
            world.add(tlsa(OWNER));
            assert_eq!(word(&world.chain(OWNER, TLSA), OWNER), "secure");
            world.zone(apex).denial = Denial::Unsigned;
            assert_eq!(word(&world.chain(OWNER, TLSA), OWNER), "insecure");
        }
    }
}

#[test]
fn longest_name_is_proved_and_denied() {
    let owner = format!("bb.{}{ZONE}", "a.".repeat(117));
    assert_eq!(name_bytes(&name(&owner)).len(), 255);
    for mut world in both_worlds() {
        assert_eq!(word(&world.chain(&owner, TLSA), &owner), "absent");
        world.add(tlsa(&format!("*.{ZONE}")));
        assert_eq!(word(&world.chain(&owner, TLSA), &owner), "secure");
    }
}
