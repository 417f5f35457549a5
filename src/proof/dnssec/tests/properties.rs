//! Seeded property tests over chains of every shape.

use std::sync::LazyLock;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::*;

struct Sample {
    owner: String,
    records: Vec<Rr>,
    verdict: Verdict,
}

/// The samples of one world, and every record that any of them holds.
struct Samples(Vec<Sample>, Vec<Rr>);

static WORLDS: LazyLock<[Samples; 3]> =
    LazyLock::new(|| [Denial::Nsec, nsec3(1, false), nsec3(0, true)].map(samples));

fn samples(denial: Denial) -> Samples {
    let mut world = world_with(denial);
    world.zone("plain.resolver.example.").denial = Denial::Unsigned;
    world.zone("child.resolver.example.").records.push(Rr::new(
        "child.resolver.example.",
        TLSA,
        [1],
    ));
    world.add(Rr::new("*.wild.resolver.example.", TLSA, [2]));
    world.add(Rr::new("own.wild.resolver.example.", TLSA, [3]));
    world.add(Rr::pointing("alias.resolver.example.", CNAME, "x.wild.resolver.example."));
    world.add(Rr::pointing("moved.resolver.example.", DNAME, ZONE));
    let labels = [
        "_853._tcp.dns",
        "dns",
        "none",
        "x.wild",
        "own.wild",
        "x.own.wild",
        "alias",
        "child.moved",
        "x.plain",
        "child",
        "x.child",
    ];
    let samples = labels.map(|label| {
        let owner = format!("{label}.{ZONE}");
        let records = world.chain(&owner, TLSA);
        let verdict = verdict(&records, &owner, TLSA);
        assert_ne!(verdict.word(), "bogus", "{verdict}");
        Sample { owner, records, verdict }
    });
    let all = samples.iter().flat_map(|sample| sample.records.clone());
    let all = std::collections::BTreeSet::from_iter(all);
    Samples(samples.into(), all.into_iter().collect())
}

fn pick(world: usize, sample: Index) -> (&'static Sample, &'static [Rr]) {
    (sample.get(&WORLDS[world].0), &WORLDS[world].1)
}

fn same_or_bogus(found: &Verdict, sample: &Sample) -> bool {
    *found == sample.verdict || found.word() == "bogus"
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(9102),
        failure_persistence: None,
        ..ProptestConfig::with_cases(256)
    })]

    /// A record is dropped at times, so that bogus verdicts and their reasons are covered too.
    #[test]
    fn order_and_duplicates_never_change_a_verdict(
        world in 0..3usize, sample: Index, dropped: Option<Index>, moves in vec(any::<(Index, Index, bool)>(), 40),
    ) {
        let (sample, _) = pick(world, sample);
        let mut records = sample.records.clone();
        if let Some(dropped) = dropped {
            records.remove(dropped.index(records.len()));
        }
        let before = verdict(&records, &sample.owner, TLSA);
        for (from, to, copy) in moves {
            let from = from.index(records.len());
            let record = if copy { records[from].clone() } else { records.remove(from) };
            records.insert(to.index(records.len()), record);
        }
        prop_assert_eq!(verdict(&records, &sample.owner, TLSA), before);
    }

    #[test]
    fn other_chains_records_never_change_a_verdict(
        world in 0..3usize, sample: Index, extra in vec(any::<Index>(), 0..60),
    ) {
        let (sample, all) = pick(world, sample);
        let mut records = sample.records.clone();
        records.extend(extra.iter().map(|index| index.get(all).clone()));
        prop_assert_eq!(&verdict(&records, &sample.owner, TLSA), &sample.verdict);
    }

    #[test]
    fn no_changed_bytes_validate_different_data(
        world in 0..3usize, sample: Index, flips in vec((any::<Index>(), 1..=255u8), 1..3),
    ) {
        let (sample, _) = pick(world, sample);
        let mut bytes = wire(&sample.records);
        flips.iter().for_each(|(at, bits)| *at.get_mut(&mut bytes) ^= bits);
        if let Ok(chain) = Chain::from_records(&bytes) {
            let found = validate(&chain, &name(&sample.owner), TLSA, &root_anchor(), at(NOW), Sha1::Accept);
            prop_assert!(same_or_bogus(&found.verdict, sample), "{}", found.verdict);
        }
    }

    /// The forger has every signed set of the world, leaves some out and moves one onto the name
    /// or an ancestor.
    #[test]
    fn no_choice_of_signed_sets_validates_different_data(
        world in 0..3usize, sample: Index, dropped in vec(any::<Index>(), 1..4), moved: Index, labels in 2..6usize,
    ) {
        let (sample, all) = pick(world, sample);
        let set_of = |record: &Rr| (record.owner.clone(), record.subject());
        let dropped: Vec<_> = dropped.iter().map(|index| set_of(index.get(&sample.records))).collect();
        let mut records: Vec<_> = all.iter().filter(|record| !dropped.contains(&set_of(record))).cloned().collect();
        let moved: Vec<_> = all.iter().filter(|record| set_of(record) == set_of(moved.get(all))).cloned().collect();
        records.extend(renamed(&moved, &name(&sample.owner).trim_to(labels).to_ascii()));
        let found = verdict(&records, &sample.owner, TLSA);
        prop_assert!(same_or_bogus(&found, sample), "{found}");
    }
}
