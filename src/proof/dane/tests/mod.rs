//! Each refusal is shown beside an acceptance that differs from it in one thing.

mod end_entity;
mod paths;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};

use super::*;
use crate::values::time::WallTime;

const HOST: &str = "dns.example";

/// A certificate with its key, valid from 2020 to 2040 unless `edit` says otherwise.
struct Party {
    der: CertificateDer<'static>,
    issuer: Issuer<'static, KeyPair>,
}

type Edit<'a> = &'a dyn Fn(&mut CertificateParams);
const PLAIN: Edit<'_> = &|_| {};

impl Party {
    fn new(subject: &str, key: KeyPair, parent: Option<&Self>, edit: Edit<'_>) -> Self {
        let mut parameters = CertificateParams::default();
        parameters.distinguished_name.push(DnType::CommonName, subject);
        if subject.contains('.') {
            parameters.subject_alt_names = vec![rcgen::SanType::DnsName(subject.parse().unwrap())];
        } else {
            parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        }
        years(2020, 2040)(&mut parameters);
        edit(&mut parameters);
        let certificate = match parent {
            Some(parent) => parameters.signed_by(&key, &parent.issuer),
            None => parameters.self_signed(&key),
        };
        let certificate = certificate.unwrap();
        let issuer = Issuer::new(parameters, key);
        Self { der: certificate.into(), issuer }
    }

    /// A subject with a dot is a server, and any other a CA.
    fn self_signed(subject: &str, edit: Edit<'_>) -> Self {
        Self::new(subject, KeyPair::generate().unwrap(), None, edit)
    }

    fn issue(&self, subject: &str, edit: Edit<'_>) -> Self {
        Self::new(subject, KeyPair::generate().unwrap(), Some(self), edit)
    }

    fn key(&self) -> KeyPair {
        self.issuer.key().serialized_der().try_into().unwrap()
    }

    fn tlsa(&self, usage: u8, selector: u8, matching: u8) -> Tlsa {
        fn known<P: Parameter>(code: u8) -> P {
            P::from_code(code).unwrap()
        }
        Tlsa::of(&self.der, known(usage), known(selector), known(matching)).unwrap()
    }
}

fn years(from: i32, until: i32) -> impl Fn(&mut CertificateParams) {
    move |parameters| {
        parameters.not_before = rcgen::date_time_ymd(from, 1, 1);
        parameters.not_after = rcgen::date_time_ymd(until, 1, 1);
    }
}

fn year(year: i32) -> WallTime {
    format!("{year}-01-01T00:00:00Z").parse().unwrap()
}

fn host() -> Name {
    Name::from_ascii("DNS.example.").unwrap()
}

fn peer(sent: &[&Party]) -> Peer {
    Peer::Certificates(sent.iter().map(|party| party.der.clone()).collect())
}

fn store(trusted: &[&Party]) -> Authorities {
    let all: Vec<_> = trusted.iter().map(|party| party.der.clone()).collect();
    Authorities::new(move || if all.is_empty() { Err("empty".into()) } else { Ok(all.clone()) })
}

fn judge_at(records: &[Tlsa], peer: &Peer, trusted: &[&Party], when: Window) -> Outcome {
    let authorities = store(trusted);
    authenticate(&TlsaSet::unproved(records.to_vec()), peer, &host(), &authorities, when)
}

/// The depth of the match in 2030, or why there is none.
fn judge(records: &[Tlsa], sent: &[&Party], trusted: &[&Party]) -> Result<usize, Mismatch> {
    match judge_at(records, &peer(sent), trusted, Window::at(year(2030))) {
        Outcome::Match(found) => Ok(found.depth),
        Outcome::Mismatch(why) => Err(why),
        Outcome::NoneUsable => panic!("no usable record"),
    }
}
