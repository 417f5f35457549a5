//! What the cache keeps, and for how long.

use super::*;
use crate::dns::wire::question::{Question, Variant};
use crate::dns::wire::samples::{Sample, question, record, soa};
use crate::values::time::HOUR;

struct Bench(Cache, RandomState);

fn at(seconds: u64) -> Uptime {
    Uptime::from_boot(Duration::from_secs(seconds))
}

impl Bench {
    fn new() -> Self {
        Self(
            Cache::new(config::Cache { bytes: 16 << 10, stale: HOUR, prefetch: true }),
            RandomState::new(),
        )
    }

    fn put(&mut self, name: &str, ttl: u32, scope: Scope) {
        let answer =
            Sample::response(name, 1).answer(record(1, ttl, &[192, 0, 2, 1])).into_answer();
        self.0.put(Hashed::new(question(name, 1).key(), &self.1), answer, scope, at(0));
    }

    fn get(&mut self, name: &str, seconds: u64) -> String {
        match self.0.get(Hashed::new(question(name, 1).key(), &self.1), at(seconds)) {
            Some(Found::Fresh { age, wants_refresh: false, .. }) => format!("aged {age}"),
            Some(Found::Fresh { .. }) => "refresh".into(),
            Some(Found::Stale(_)) => "stale".into(),
            None => "none".into(),
        }
    }
}

#[test]
fn an_answer_is_fresh_then_stale_then_gone() {
    let mut cache = Bench::new();
    cache.put("a.example", 100, Scope::Everywhere);
    let seen = [99, 100, 3699, 3700].map(|seconds| cache.get("a.example", seconds));
    assert_eq!(seen, ["aged 99", "stale", "stale", "none"]);
}

#[test]
fn a_popular_answer_is_refreshed_once_near_its_end() {
    let mut cache = Bench::new();
    cache.put("a.example", 100, Scope::Everywhere);
    let seen = [1, 89, 90, 91].map(|seconds| cache.get("a.example", seconds));
    assert_eq!(seen, ["aged 1", "aged 89", "refresh", "aged 91"]);
}

#[test]
fn a_stale_answer_has_ad_only_while_its_signatures_outlast_its_ttl() {
    use crate::dns::wire::message::{Header, flag};
    let (mut cache, question) = (Bench::new(), question("a.example", 1));
    let key = Hashed::new(question.key(), &cache.1);
    let response = Sample::response("a.example", 1).flags(flag::AUTHENTIC_DATA);
    let answer = response.answer(record(1, 100, &[192, 0, 2, 1])).into_answer().signed_for(200);
    cache.0.put(key, answer, Scope::Everywhere, at(0));
    let has_ad = [170, 171].map(|seconds| {
        let Some(Found::Stale(answer)) = cache.0.get(key, at(seconds)) else { panic!() };
        Header::read(&answer.to_response()).unwrap().has(flag::AUTHENTIC_DATA)
    });
    assert_eq!(has_ad, [true, false]);
}

#[test]
fn long_ttls_are_capped() {
    let mut cache = Bench::new();
    cache.put("a.example", 1_000_000, Scope::Everywhere);
    let denial =
        Sample::response("b.example", 1).flags(3).authority(soa(86_400, 86_400)).into_answer();
    cache.0.put(
        Hashed::new(question("b.example", 1).key(), &cache.1),
        denial,
        Scope::Everywhere,
        at(0),
    );
    assert_eq!([cache.get("a.example", 86_400), cache.get("b.example", 3600)], ["stale", "stale"]);
}

#[test]
fn do_and_cd_are_part_of_the_key() {
    let mut cache = Bench::new();
    cache.put("a.example", 100, Scope::Everywhere);
    let hash = Hashed::new(question("a.example", 1).key(), &cache.1).hash;
    for variant in [
        Variant { dnssec_ok: true, ..Variant::ORDINARY },
        Variant { checking_disabled: true, ..Variant::ORDINARY },
    ] {
        let other = Question::new(&"a.example.".parse().unwrap(), 1.into(), variant);
        assert!(cache.0.get(Hashed { key: other.key(), hash }, at(0)).is_none());
    }
}

#[test]
fn an_uncacheable_answer_ends_the_old_one() {
    let mut cache = Bench::new();
    cache.put("a.example", 100, Scope::Everywhere);
    cache.put("a.example", 0, Scope::Everywhere);
    assert_eq!((cache.get("a.example", 0), cache.0.report().bytes), ("none".into(), 0));
}

#[test]
fn a_flood_of_names_stays_in_budget_and_spares_those_in_use() {
    let mut cache = Bench::new();
    cache.put("kept.example", 100, Scope::Everywhere);
    for index in 0..5000 {
        cache.put(&format!("n{index}.example"), 100, Scope::Everywhere);
        assert!(cache.0.report().bytes <= 16 << 10);
        if index % 20 == 0 {
            assert_eq!(cache.get("kept.example", 0), "aged 0");
        }
    }
    assert!(cache.0.report().entries > 100);
    assert_eq!([cache.get("n1.example", 0), cache.get("n4990.example", 0)], ["none", "aged 0"]);
}

#[test]
fn local_answers_do_not_follow_to_another_network() {
    let mut cache = Bench::new();
    cache.put("nas.lan", 100, Scope::ThisNetwork);
    cache.put("a.example", 100, Scope::Everywhere);
    cache.0.forget_local();
    assert_eq!([cache.get("nas.lan", 0), cache.get("a.example", 0)], ["none", "aged 0"]);
}
