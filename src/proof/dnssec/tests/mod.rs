//! Each rule is tested with validly signed records that break that rule alone, most often
//! beside a twin that keeps it.

mod aliases;
mod anchors;
mod cost;
mod denials;
mod extension;
mod practice;
mod properties;
mod rfc5155;
mod signers;
mod time;

use hickory_proto::rr::RecordType::{
    A, CNAME, DNAME, DNSKEY, DS, NS, NSEC, NSEC3, RRSIG, SOA, TLSA, TXT,
};

use super::key::Unfit;
use super::limits::Limit;
use super::*;
use crate::testkit::{Denial, Key, Rr, Signer, World, bitmap, name, name_bytes, wire, without};
use crate::values::time::WallTime;

/// 2026-06-01T00:00:00Z
const NOW: i64 = 1_780_272_000;
const DAY: i64 = 86_400;
const VALID: (i64, i64) = (NOW - DAY, NOW + DAY);
const ZONE: &str = "resolver.example.";
const OWNER: &str = "_853._tcp.dns.resolver.example.";

fn nsec3(iterations: u16, opt_out: bool) -> Denial {
    Denial::Nsec3 { salt: vec![0xab], iterations, opt_out }
}

/// A TLSA record at `OWNER`, with `denial` in every zone below the root.
fn world_with(denial: Denial) -> World {
    let mut world = World::new(VALID);
    world.zone("example.").denial = denial.clone();
    world.zone(ZONE).denial = denial;
    world.add(tlsa(OWNER));
    world
}

fn world() -> World {
    world_with(Denial::Nsec)
}

fn both_worlds() -> [World; 2] {
    [Denial::Nsec, nsec3(2, false)].map(world_with)
}

fn tlsa(owner: &str) -> Rr {
    Rr::new(owner, TLSA, [3, 1, 1, 7])
}

fn nsec(owner: &str, next: &str, types: &[RecordType]) -> Rr {
    Rr::new(owner, NSEC, [name_bytes(&name(next)), bitmap(types)].concat())
}

/// What signs the data of `zone` in any world.
fn signer(zone: &str) -> Signer {
    World::new(VALID).zone(zone).signer.clone()
}

/// Each of `records` signed by `zone`, with the keys from there to the root.
fn signed_by(zone: &str, records: &[Rr]) -> Vec<Rr> {
    let signed =
        records.iter().flat_map(|record| signer(zone).signed(std::slice::from_ref(record)));
    signed.chain(world().keys(zone)).collect()
}

fn renamed(records: &[Rr], owner: &str) -> Vec<Rr> {
    records.iter().map(|record| Rr { owner: name(owner), ..record.clone() }).collect()
}

fn chain(records: &[Rr]) -> Chain {
    Chain::from_records(&wire(records)).unwrap()
}

fn anchors(records: &[Rr]) -> Anchors {
    chain(records).records().iter().filter_map(Anchor::from_record).collect()
}

fn root_anchor() -> Anchors {
    anchors(&[Key::new(".").ds(".")])
}

fn at(seconds: i64) -> Window {
    Window::at(WallTime::from_unix(seconds))
}

fn judge_with(records: &[Rr], anchors: &Anchors, when: Window) -> Validation {
    validate(&chain(records), &name(OWNER), TLSA, anchors, when, Sha1::Unsupported)
}

fn sightings(chain: &Chain, anchors: &Anchors, when: Window, sha1: Sha1) -> Vec<Sighting> {
    sighting::all(&Bag::new(chain, when.from), anchors, when, sha1)
}

fn verdict(records: &[Rr], owner: &str, kind: RecordType) -> Verdict {
    let (chain, anchors) = (chain(records), root_anchor());
    validate(&chain, &name(owner), kind, &anchors, at(NOW), Sha1::Unsupported).verdict
}

/// The verdict's word for the TLSA set at `owner`.
fn word(records: &[Rr], owner: &str) -> &'static str {
    verdict(records, owner, TLSA).word()
}

#[track_caller]
fn reason_of(verdict: &Verdict) -> Reason {
    match verdict {
        Verdict::Bogus(bogus) => bogus.reason.clone(),
        other => panic!("not bogus, but {other}"),
    }
}

#[track_caller]
fn reason(records: &[Rr], owner: &str) -> Reason {
    reason_of(&verdict(records, owner, TLSA))
}

/// A distinct signature that names the same key and does not verify.
fn forged(signature: &Rr, number: u16) -> Rr {
    let mut forged = signature.clone();
    // Byte 8 is the top of the expiration: the forgery sorts before the real one.
    forged.rdata[8] += 1;
    forged.rdata[6..8].copy_from_slice(&number.to_be_bytes());
    forged
}
