//! CNAME, DNAME (RFC 6672) and wildcards (RFC 4592).

use super::*;

const ALIAS: &str = "alias.resolver.example.";
const WILDCARD: &str = "*.resolver.example.";

/// A set made up from the wildcard's, with every denial that the zone has.
fn expanded(world: &mut World, source: Rr, owner: &str) -> Vec<Rr> {
    let signed = signer(ZONE).signed(std::slice::from_ref(&source));
    let denials = world.add(source).zone(ZONE).denials();
    [renamed(&signed, owner), signed_by(ZONE, &denials)].concat()
}

#[test]
fn alias_takes_the_verdict_of_its_target() {
    for (target, expected) in [
        (OWNER, "secure"),
        ("a.hosting.other.", "secure"),
        ("none.other.", "absent"),
        ("a.plain.other.", "insecure"),
    ] {
        let mut world = world();
        world.zone("other.");
        world.zone("hosting.other.").records.push(tlsa("a.hosting.other."));
        world.zone("plain.other.").denial = Denial::Unsigned;
        let alias = Rr::pointing(ALIAS, CNAME, target);
        let records = world.add(alias.clone()).chain(ALIAS, TLSA);
        assert_eq!(word(&records, ALIAS), expected);
        assert_eq!(verdict(&records, ALIAS, CNAME).word(), "secure");
        assert_eq!(word(&signed_by(ZONE, std::slice::from_ref(&alias)), ALIAS), "bogus");
        let unsigned = [without(&records, ALIAS, CNAME), vec![alias]].concat();
        assert_eq!(reason(&unsigned, ALIAS), Reason::Unsigned);
    }
}

#[test]
fn alias_has_exactly_one_target() {
    for (kind, asked) in [(CNAME, ALIAS), (DNAME, "x.alias.resolver.example.")] {
        let mut world = world();
        world.add(Rr::pointing(ALIAS, kind, OWNER)).add(Rr::pointing(ALIAS, kind, ZONE));
        assert_eq!(reason(&world.chain(asked, TLSA), asked), Reason::BadAlias);
    }
}

#[test]
fn sixteen_aliases_are_followed_and_loops_are_not() {
    let link = |number: usize| format!("{number}.{ZONE}");
    let mut world = world();
    world.add(tlsa(&link(0))).add(Rr::pointing(ALIAS, CNAME, ALIAS));
    (0..17).for_each(|to| _ = world.add(Rr::pointing(&link(to + 1), CNAME, &link(to))));
    let records = world.chain(&link(17), TLSA);
    assert_eq!(word(&records, &link(16)), "secure");
    assert_eq!(reason(&records, &link(17)), Reason::TooCostly(Limit::Aliases));
    assert_eq!(reason(&world.chain(ALIAS, TLSA), ALIAS), Reason::AliasLoop);
}

#[test]
fn dname_decides_whatever_the_synthesised_cname_says() {
    let asked = "_853._tcp.dns.alias.resolver.example.";
    let mut world = world();
    world.add(Rr::pointing(ALIAS, DNAME, ZONE)).add(Rr::new("evil.example.", TLSA, [6; 4]));
    let records = world.chain(asked, TLSA);
    let honest = verdict(&records, asked, TLSA);
    assert_eq!(honest.to_string(), format!("secure: {OWNER} has 1 TLSA record"));

    let bare = without(&records, asked, CNAME);
    let misleading =
        [vec![Rr::pointing(asked, CNAME, "evil.example.")], world.chain("evil.example.", TLSA)];
    let occluded = signed_by(ZONE, &[Rr::new(asked, TLSA, [6; 4])]);
    for extra in [vec![], misleading.concat(), occluded] {
        assert_eq!(verdict(&[bare.clone(), extra].concat(), asked, TLSA), honest);
    }
    assert_eq!(reason(&without(&records, ALIAS, DNAME), asked), Reason::Unsigned);
}

#[test]
fn dname_at_an_apex_redirects_the_names_below_but_not_its_own() {
    let mut world = world();
    world.zone("old.example.").records.push(Rr::pointing("old.example.", DNAME, ZONE));
    world.add(tlsa(ZONE));
    let records =
        [world.chain("_853._tcp.dns.old.example.", TLSA), world.chain(ZONE, TLSA)].concat();
    assert_eq!(word(&records, "_853._tcp.dns.old.example."), "secure");
    assert_eq!(word(&records, "old.example."), "bogus");
}

#[test]
fn dname_may_not_make_a_name_too_long() {
    let records = signed_by(ZONE, &[Rr::pointing(ALIAS, DNAME, &"a.".repeat(127))]);
    assert_eq!(reason(&records, "x.alias.resolver.example."), Reason::BadAlias);
}

#[test]
fn wildcard_answers_only_where_no_closer_name_exists() {
    for mut world in both_worlds() {
        world.add(Rr::new("host.resolver.example.", A, [0; 4]));
        for (label, expected) in [
            ("x", "secure"),
            ("x.y", "secure"),
            ("*", "secure"),
            ("*.y", "secure"),
            // These names exist, the second as an empty non-terminal.
            ("host", "absent"),
            ("dns", "absent"),
            // These have a closer encloser than the wildcard's parent.
            ("x.host", "absent"),
            ("x.dns", "absent"),
            ("x.*", "absent"),
        ] {
            let owner = format!("{label}.{ZONE}");
            let records = expanded(&mut world, tlsa(WILDCARD), &owner);
            assert_eq!(word(&records, &owner), expected, "{owner}");
        }
    }
}

#[test]
fn wildcard_needs_its_proof_from_the_same_zone() {
    let answer = renamed(&signer(ZONE).signed(&[tlsa(WILDCARD)]), ALIAS);
    let with = |extra| [answer.clone(), world().keys(ZONE), extra].concat();
    assert_eq!(reason(&with(vec![]), ALIAS), Reason::UnprovedWildcard);
    let span = [nsec(WILDCARD, ZONE, &[TLSA])];
    assert_eq!(word(&with(signed_by(ZONE, &span)), ALIAS), "secure");
    assert_eq!(word(&with(signed_by("example.", &span)), ALIAS), "bogus");
}

#[test]
fn wildcard_in_an_opt_out_span_is_insecure() {
    let records = expanded(&mut world_with(nsec3(0, true)), tlsa(WILDCARD), ALIAS);
    assert_eq!(word(&records, ALIAS), "insecure");
}

#[test]
fn wildcard_above_the_zone_is_refused() {
    let answer = renamed(&signer(ZONE).signed(&[tlsa("*.example.")]), ALIAS);
    assert_eq!(reason(&[answer, world().keys(ZONE)].concat(), ALIAS), Reason::BadLabelCount);
}

#[test]
fn wildcard_makes_a_cname_but_no_dname_ds_or_key_set() {
    let found = |source: Rr, asked| {
        let kind = source.kind;
        verdict(&expanded(&mut world(), source, ALIAS), asked, kind).word()
    };
    assert_eq!(found(Rr::pointing(WILDCARD, CNAME, OWNER), ALIAS), "secure");
    assert_eq!(found(Rr::pointing(WILDCARD, DNAME, ZONE), ALIAS), "bogus");
    assert_eq!(found(Key::new("k").dnskey(WILDCARD), ALIAS), "bogus");
    assert_eq!(found(Rr::new(WILDCARD, DS, [0, 0, 200, 2]), ALIAS), "bogus");

    // Nor do they take effect on the way down.
    let below = "_853._tcp.dns.alias.resolver.example.";
    for source in [Rr::pointing(WILDCARD, DNAME, ZONE), Rr::new(WILDCARD, DS, [0, 0, 200, 2])] {
        let signed = renamed(&signer(ZONE).signed(&[source]), ALIAS);
        let records = [signed, world().chain(OWNER, TLSA)].concat();
        assert_eq!(reason(&records, below), Reason::ForbiddenWildcard);
    }
    let keys = [Key::new(ZONE), signer(ZONE).key].map(|key| key.dnskey("*.example."));
    let keys = renamed(&Key::new(ZONE).signer(ZONE, VALID).signed(&keys), ZONE);
    let records = [without(&world().chain(OWNER, TLSA), ZONE, DNSKEY), keys].concat();
    assert_eq!(word(&records, OWNER), "bogus");
}

#[test]
fn dname_answers_a_question_for_the_cname_that_it_stands_for() {
    let records = signed_by(ZONE, &[Rr::pointing("moved.resolver.example.", DNAME, "other.")]);
    let Verdict::Secure(set) = verdict(&records, "www.moved.resolver.example.", CNAME) else {
        panic!()
    };
    assert_eq!((set.kind(), set.rdata()), (CNAME, &[name_bytes(&name("www.other."))][..]));
}

#[test]
fn wildcard_under_its_own_name_is_expanded_where_nothing_closer_exists() {
    let wildcard = tlsa("*.resolver.example.");
    let gap = nsec("*.resolver.example.", "b.resolver.example.", &[TLSA]);
    let records = signed_by(ZONE, &[wildcard, gap]);
    assert_eq!(word(&records, "x.a.resolver.example."), "secure");
    assert_eq!(word(&records, "x.b.resolver.example."), "bogus");
    assert_eq!(word(&records, "c.resolver.example."), "bogus");
}
