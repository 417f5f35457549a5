//! Entry points for `fuzz/`, with what must hold for any input. No release is built with them.

use hickory_proto::rr::{Name, RecordType};
use rustls::pki_types::CertificateDer;

use crate::config::Config;
use crate::dns::wire::answer::{Answer, Ttls};
use crate::dns::wire::message::{Header, Message, flag};
use crate::dns::wire::query::{Query, Received, Transport};
use crate::dns::wire::question::{Envelope, KeyBuffer};
use crate::dns::wire::record::Record;
use crate::dns::wire::{compose, edns, name};
use crate::dns::zonefile;
use crate::proof::answer::{Ask, Check, Checked, Needs, Now, Progress, Reply, Security, Zones};
use crate::proof::dane;
use crate::proof::dnssec::{self, Anchor, Anchors, Chain, Sha1, Verdict};
pub use crate::state::disk::fuzz as state;
pub use crate::transport::tls::fuzz::{client as bridge_client, server as bridge_server};
use crate::values::text;
use crate::values::time::{Uptime, WallTime, Window};

/// How the TLSA record of RFC 9102's examples starts.
const EXAMPLE_TLSA: &[u8] = &[3, 1, 1, 0x8b, 0xd1, 0xda, 0x95];

/// Takes the input as a client's query, and as the response to its own question.
pub fn message(input: &[u8]) {
    let mut out = Vec::new();
    if let Received::Rejected(query, rcode, error) = Query::parse(input, Transport::Udp(512)) {
        query.write_error(rcode, error, &mut out);
        assert!(out.len() <= 512);
    }
    let Ok(response) = Message::parse(input) else { return };
    assert!(response.records().all(|record| response.expanded_rdata(&record).is_ok()));
    out.clear();
    if crate::dns::wire::write_padded(&response, edns::RESPONSE_BLOCK, &mut out).is_ok() {
        assert_eq!(Message::parse(&out).unwrap().header, response.header);
    }

    let plain = [b"\0\0\x01\0\0\x01\0\0\0\0\0\0", response.question].concat();
    let with_do = [&plain[..11], &[1], response.question, b"\0\0\x29\x10\0\0\0\x80\0\0\0"].concat();
    for (query, transport, limit) in
        [(plain, Transport::Udp(512), 512), (with_do, Transport::Stream, 65_535)]
    {
        let Some(query) = Query::parse(&query, transport).accepted() else { return };
        let mut buffer = KeyBuffer::default();
        let key = query.key(&mut buffer);
        name::from_wire(key.name()).unwrap();
        out.clear();
        key.write_query(0, Envelope::Padded { hide_subnet: true }, &mut out);
        assert!(Message::parse(&out).is_ok() && out.len() % edns::QUERY_BLOCK == 0);
        let local =
            crate::forwarder::resolver::LocalZone::of(key.name()).map(|zone| zone.answer(key));
        for answer in Answer::new(key, &response).into_iter().chain(local) {
            out.clear();
            answer.write_reply(&query, Ttls::Aged(0), None, &mut out);
            assert!(out.len() <= limit && key.is_echoed_in(&out));
            let _ = answer.is_inconclusive();
            for ttls in [Ttls::Aged(1), Ttls::Aged(2), Ttls::AtMost(7), Ttls::Fixed(0xc00c_c00c)] {
                let mut aged = Vec::new();
                answer.write_reply(&query, ttls, None, &mut aged);
                assert!(without_ttls(&aged).eq(without_ttls(&out)), "ageing changed a name");
            }
        }
    }
}

/// Each record's owner and RDATA, uncompressed.
fn without_ttls(reply: &[u8]) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
    let message = Message::parse(reply).unwrap();
    message.records().map(move |record| {
        let mut owner = Vec::new();
        name::expand(reply, record.start, &mut owner).unwrap();
        (owner, message.expanded_rdata(&record).unwrap())
    })
}

/// Judges the input under the anchor of RFC 9102's examples, whose TLSA records are all the same.
pub fn chain(input: &[u8]) {
    let Ok((_, chain)) = Chain::from_extension(input) else { return };
    let (anchors, when) = example_anchor();
    for name in include_str!("../tests/vectors/rfc9102/expected.tsv").lines().skip(1).map(|row| {
        let fields: Vec<&str> = row.split('\t').collect();
        Name::from_ascii(format!("_{}._tcp.{}.", fields[2], fields[1])).unwrap()
    }) {
        let validation =
            dnssec::validate(&chain, &name, RecordType::TLSA, &anchors, when, Sha1::Accept);
        let _ = format!("{} {}", validation.verdict(), validation.path());
        if let Verdict::Secure(set) = validation.verdict() {
            assert!(set.rdata().iter().all(|rdata| rdata.starts_with(EXAMPLE_TLSA)));
        }
    }
}

/// Takes the input as a reply, and its records as the reply to every question that follows. Under
/// the anchor of RFC 9102's examples, only their TLSA record can be secure.
pub fn reply(input: &[u8]) {
    let (anchors, when) = example_anchor();
    let (zones, now) =
        (Zones::new(anchors, &[], 64 << 10), Now { uptime: Uptime::default(), when });
    let message = Message::parse(input).ok();
    let contents = message.as_ref().and_then(|message| Reply::read(message).ok());
    let respond = |ask: &Ask| {
        let Reply { flags, answer, authority, .. } = contents.as_ref()?;
        let records = [answer.len() as u16, authority.len() as u16, 0];
        let header = Header { id: 0, flags: *flags, questions: 1, records };
        compose(header, ask.question().key().section(), &[&answer[..], authority].concat()).ok()
    };
    // The second time, the zones are known.
    for _ in 0..2 {
        let mut check = Check::new(input.to_vec());
        let verdict = loop {
            match check.advance(&zones, now) {
                Progress::Done(verdict) => break verdict,
                Progress::Needs(Needs { blocking, wanted }) => {
                    assert!(wanted.contains(&blocking));
                    let reply = respond(&blocking);
                    check.supply(blocking, reply.map(Into::into));
                }
            }
        };
        let shortcut = message.as_ref().and_then(|it| zones.without_signatures(it, now));
        assert_ne!(shortcut, Some(Security::Secure));
        let _ = check.path().to_string();
        match verdict {
            Ok(checked) => assert_genuine(&checked),
            Err(failure) => assert!(failure.to_string().is_ascii()),
        }
    }
}

fn assert_genuine(checked: &Checked) {
    let is_secure = checked.security == Security::Secure;
    assert_eq!(Header::read(&checked.message).unwrap().has(flag::AUTHENTIC_DATA), is_secure);
    if is_secure {
        let reply = Reply::read(&Message::parse(&checked.message).unwrap()).unwrap();
        for record in reply.records() {
            use RecordType::*;
            let is_example = record.kind == TLSA && record.rdata.starts_with(EXAMPLE_TLSA);
            assert!(
                is_example
                    || [CNAME, DNAME, DNSKEY, DS, NSEC, NSEC3, RRSIG, SOA].contains(&record.kind)
            );
        }
    }
}

fn example_anchor() -> (Anchors, Window) {
    let anchors = zonefile::parse(include_str!("../tests/vectors/rfc9102/root.ds")).unwrap();
    let anchors = anchors.iter().filter_map(Anchor::from_record).collect();
    (anchors, Window::not_before(WallTime::from_unix(1_500_000_000)))
}

/// Reads the input as zone text, and shows each record of the input read as wire records.
pub fn zone_text(input: &[u8]) {
    for record in Record::parse_all(input).unwrap_or_default() {
        let shown = zonefile::RdataText(record.kind, &record.rdata).to_string();
        assert!(shown.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
    }
    let Ok(records) = zonefile::parse(&text::decode(input)) else { return };
    let mut bytes = Vec::new();
    records.iter().for_each(|record| record.encode(&mut bytes));
    let _ = Chain::from_records(&bytes);
}

/// Reads the input as a config file.
pub fn config(input: &[u8]) {
    let _ = Config::parse(&text::decode(input), "".as_ref());
}

/// Takes the input as a server's certificate.
pub fn certificate(input: &[u8]) {
    let _ = dane::public_key(input);
    let peer = dane::Peer::Certificates(vec![CertificateDer::from(input.to_vec()); 2]);
    let authorities =
        crate::state::certificates::authorities(Some("tests/vectors/rfc6698/cert.pem".into()));
    let _ = dane::pkix(&peer, &name::parse("dns.example").unwrap(), &authorities, Window::ALWAYS);
}
