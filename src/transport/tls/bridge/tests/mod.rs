//! Handshakes through the bridge.

mod assumptions;
mod path;
mod peers;
mod streams;

use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rcgen::{CertificateParams, KeyPair, PublicKeyData, SignatureAlgorithm};
use rustls::server::{ServerSessionMemoryCache, WebPkiClientVerifier};
use rustls::{CertificateError, RootCertStore, ServerConfig};

use self::path::{HOST, MODES, Mode, Path};
use super::message::*;
use super::records::{HANDSHAKE, frame};
use super::server::{Request, Server};
use super::{Fault, fuzz, provider};
use crate::transport::tls::{Error, Identity, limits};

const CERTIFICATE_STATUS: u8 = 22;
const PRE_SHARED_KEY: u16 = 41;

fn chain(length: usize) -> Vec<u8> {
    (0..length).map(|index| (index * 7 + 0xa0) as u8).collect()
}

fn identity(algorithm: &'static SignatureAlgorithm, tune: fn(&mut CertificateParams)) -> Identity {
    let key = KeyPair::generate_for(algorithm).unwrap();
    let mut parameters = CertificateParams::new([HOST.to_owned()]).unwrap();
    tune(&mut parameters);
    Identity::new(vec![parameters.self_signed(&key).unwrap().into()], key.into(), true).unwrap()
}

fn vector(width: usize, bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes()[4 - width..], bytes].concat()
}

fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [vec![kind], vector(3, body)].concat()
}

type List<'a> = &'a [(u16, &'a [u8])];

fn block(extensions: List<'_>) -> Vec<u8> {
    let encode =
        |&(kind, data): &(u16, &[u8])| [&kind.to_be_bytes(), &vector(2, data)[..]].concat();
    vector(2, &extensions.iter().flat_map(encode).collect::<Vec<_>>())
}

fn certificate(entries: &[List<'_>]) -> Vec<u8> {
    let list = entries.iter().flat_map(|entry| [vector(3, b"certificate"), block(entry)].concat());
    message(CERTIFICATE, &[vec![0], vector(3, &list.collect::<Vec<_>>())].concat())
}

/// Drops a hello's extensions of type `old`, and appends `new`.
fn with_extensions(old: u16, new: List<'_>) -> impl FnMut(&mut Vec<u8>) {
    move |message| {
        let mut hello = Hello::parse(message[0], message).unwrap();
        hello.extensions.remove(old);
        hello.extensions.0.extend(new);
        *message = hello.encode().unwrap();
    }
}

#[track_caller]
fn fault(mut path: Path<'_>) -> Fault {
    match path.run() {
        Err(Error::Bridge(fault)) => fault,
        other => panic!("{:?}: {other:?}", path.mode),
    }
}

/// Where the server puts the extension.
fn carrier(mode: Mode) -> u8 {
    if mode == Mode::Tls12 { SERVER_HELLO } else { CERTIFICATE }
}

#[test]
fn the_wire_has_the_request_and_the_chain_where_rfc_9102_puts_them() {
    for mode in MODES {
        let mut path = Path::new(mode, &chain(100));
        assert_eq!(path.run().unwrap(), Some(chain(100)));
        let of_kind = |kind| path.seen.iter().filter(move |message| message[0] == kind);
        assert_eq!(of_kind(CLIENT_HELLO).count(), if mode == Mode::Retry { 2 } else { 1 });
        for hello in of_kind(CLIENT_HELLO) {
            let extensions = Hello::parse(CLIENT_HELLO, hello).unwrap().extensions;
            assert_eq!(extensions.get(DNSSEC_CHAIN), Ok(Some(&[3, 0x55][..])));
            assert_eq!(extensions.get(STATUS_REQUEST), Ok(None));
            assert_eq!(Request::parse(hello).unwrap().host.unwrap(), HOST);
        }
        let extension = [&[0, 59, 0, 100], &chain(100)[..]].concat();
        let carriers = path.seen.iter().filter(|message| message.ends_with(&extension));
        assert_eq!(carriers.map(|message| message[0]).collect::<Vec<_>>(), [carrier(mode)]);
        assert_eq!(of_kind(CERTIFICATE_STATUS).count(), 0);
    }
}

#[test]
fn any_changed_byte_of_the_extension_fails_the_handshake() {
    for (mode, index) in MODES.into_iter().flat_map(|mode| (0..40).map(move |at| (mode, at))) {
        let flip = |message: &mut Vec<u8>| *message.iter_mut().nth_back(39 - index).unwrap() ^= 1;
        let error = Path::new(mode, &chain(40)).editing(carrier(mode), flip).run().unwrap_err();
        let expected = match mode {
            // The master secret is derived from the transcript (RFC 7627).
            Mode::Tls12 => rustls::Error::DecryptError,
            _ => CertificateError::BadSignature.into(),
        };
        assert!(matches!(&error, Error::Protocol(found) if *found == expected), "{index}: {error}");
    }
}

#[test]
fn the_extension_cannot_be_added_or_stripped_on_the_path() {
    let forged = chain(40);
    let forged = [(DNSSEC_CHAIN, &forged[..])];
    let mut added =
        Path::new(Mode::Tls12, &[]).editing(SERVER_HELLO, with_extensions(DNSSEC_CHAIN, &forged));
    added.extension = None;
    assert!(matches!(added.run(), Err(Error::Protocol(_))));

    let stripped =
        [(Mode::Tls12, SERVER_HELLO), (Mode::Tls12, CLIENT_HELLO), (Mode::Tls13, CLIENT_HELLO)];
    for (mode, kind) in stripped {
        let mut path =
            Path::new(mode, &chain(40)).editing(kind, with_extensions(DNSSEC_CHAIN, &[]));
        assert!(matches!(path.run(), Err(Error::Protocol(_))));
    }
}

#[test]
fn the_shortest_and_longest_extensions_arrive_whole() {
    // rustls holds a Certificate and the headers of its records in 64 kB.
    for (mode, longest) in [(Mode::Tls12, limits::MAX_EXTENSION), (Mode::Tls13, 64_500)] {
        for length in [limits::MIN_EXTENSION, 16_384, longest] {
            assert_eq!(Path::new(mode, &chain(length)).run().unwrap(), Some(chain(length)));
        }
    }
    assert_eq!(fault(Path::new(Mode::Tls13, &chain(limits::MAX_EXTENSION))), Fault::TooLong);
}

#[test]
fn the_server_omits_what_tls_cannot_carry() {
    for mode in MODES {
        for length in [0, 4, limits::MAX_EXTENSION + 1, 70_000] {
            assert_eq!(Path::new(mode, &chain(length)).run().unwrap(), None);
        }
    }
}

#[test]
fn data_too_short_for_a_chain_is_a_fault() {
    for length in 0..limits::MIN_EXTENSION {
        let short = [(DNSSEC_CHAIN, &[0; 4][..length])];
        let tls12 = Path::new(Mode::Tls12, &chain(40))
            .editing(SERVER_HELLO, with_extensions(DNSSEC_CHAIN, &short));
        let tls13 = Path::new(Mode::Tls13, &chain(40))
            .editing(CERTIFICATE, |message| *message = certificate(&[&short, &[]]));
        assert_eq!([fault(tls12), fault(tls13)], [Fault::ShortChain(length); 2]);
    }
}

#[test]
fn a_chain_twice_or_in_the_wrong_message_is_a_fault() {
    let data = chain(40);
    let (once, twice) = ([(DNSSEC_CHAIN, &data[..])], [(DNSSEC_CHAIN, &data[..]); 2]);
    let in_hello =
        |mode, new| fault(Path::new(mode, &data).editing(SERVER_HELLO, with_extensions(59, new)));
    let instead = |kind, new: Vec<u8>| {
        fault(Path::new(Mode::Tls13, &data).editing(kind, |message| *message = new.clone()))
    };
    assert_eq!(in_hello(Mode::Tls12, &twice), Fault::Duplicate(59));
    assert_eq!(instead(CERTIFICATE, certificate(&[&twice])), Fault::Duplicate(59));
    for found in [
        in_hello(Mode::Tls13, &once),
        in_hello(Mode::Retry, &once),
        instead(ENCRYPTED_EXTENSIONS, message(ENCRYPTED_EXTENSIONS, &block(&once))),
        instead(CERTIFICATE, message(CERTIFICATE_REQUEST, &[vec![0], block(&once)].concat())),
        instead(CERTIFICATE, certificate(&[&[], &once])),
        instead(CERTIFICATE, certificate(&[&once, &once])),
    ] {
        assert!(matches!(found, Fault::Misplaced(_)), "{found}");
    }
}

#[test]
fn an_ocsp_status_is_never_taken_for_a_chain() {
    let data = chain(40);
    let (status, real) = ((STATUS_REQUEST, &[1, 0, 0, 2, 7, 7][..]), (DNSSEC_CHAIN, &data[..]));
    let acknowledgement = with_extensions(DNSSEC_CHAIN, &[(STATUS_REQUEST, &[])]);
    let tls12 = Path::new(Mode::Tls12, &data).editing(SERVER_HELLO, acknowledgement);
    assert_eq!(fault(tls12), Fault::UnsolicitedStatus);
    for new in [
        certificate(&[&[status]]),
        certificate(&[&[status, real]]),
        certificate(&[&[real, status]]),
        certificate(&[&[real], &[status]]),
    ] {
        let path = Path::new(Mode::Tls13, &data).editing(CERTIFICATE, |old| *old = new.clone());
        assert_eq!(fault(path), Fault::UnsolicitedStatus);
    }
}

#[test]
fn a_client_that_asks_for_ocsp_gets_no_chain() {
    for mode in MODES {
        let mut path = Path::new(mode, &chain(40));
        path.run_with_ordinary_client().unwrap();
        let asked = Hello::parse(CLIENT_HELLO, &path.seen[0]).unwrap().extensions;
        assert!(asked.get(STATUS_REQUEST).unwrap().is_some());
        assert!(path.seen.iter().any(|message| message[0] == CERTIFICATE));
        assert!(!path.seen.concat().windows(36).any(|bytes| *bytes == chain(40)[4..]));
    }
}

#[test]
fn a_client_that_asks_for_both_shows_rustls_one_request() {
    let mut path = Path::new(Mode::Tls13, &chain(40));
    path.run().unwrap();
    let mut wire = path.seen.remove(0);
    with_extensions(STATUS_REQUEST, &[(STATUS_REQUEST, &[1, 0, 0, 0, 0])])(&mut wire);
    let mut server = Server::new(Request::parse(&wire).unwrap(), Some(chain(40).into()));
    let view = server.view_of_hello(wire.clone()).unwrap();
    let extensions = Hello::parse(CLIENT_HELLO, &view).unwrap().extensions;
    assert!(extensions.get(STATUS_REQUEST).unwrap().is_some());
    assert_eq!(server.wire_form(&view), Ok(Some(wire)));
}

#[test]
fn a_request_is_one_port_number() {
    let request = |new: List<'_>| {
        fault(Path::new(Mode::Tls13, &chain(40)).editing(CLIENT_HELLO, with_extensions(59, new)))
    };
    for length in [0, 1, 3] {
        assert_eq!(request(&[(DNSSEC_CHAIN, &chain(length))]), Fault::BadRequest(length));
    }
    assert_eq!(request(&[(DNSSEC_CHAIN, &[3, 0x55][..]); 2]), Fault::Duplicate(59));
    assert_eq!(request(&[(21, &[0; limits::MAX_CLIENT_HELLO])]), Fault::TooLong);
}

#[test]
fn the_second_hello_must_ask_for_the_same() {
    let changes: [(u16, List<'_>); 3] =
        [(DNSSEC_CHAIN, &[(DNSSEC_CHAIN, &[1, 187])]), (DNSSEC_CHAIN, &[]), (SERVER_NAME, &[])];
    for (old, new) in changes {
        let mut is_second = false;
        let path = Path::new(Mode::Retry, &chain(40)).editing(CLIENT_HELLO, |hello| {
            if std::mem::replace(&mut is_second, true) {
                with_extensions(old, new)(hello);
            }
        });
        assert_eq!(fault(path), Fault::ChangedRequest);
    }
}

#[test]
fn plaintext_after_a_tls13_server_hello_is_refused() {
    let early = message(ENCRYPTED_EXTENSIONS, &block(&[]));
    let mut path = Path::new(Mode::Tls13, &chain(40)).editing(SERVER_HELLO, |m| m.extend(&early));
    assert!(matches!(path.run(), Err(Error::Protocol(rustls::Error::PeerMisbehaved(_)))));
}

#[test]
fn a_client_with_a_ticket_gets_a_full_handshake_and_the_chain() {
    let mut path = Path::new(Mode::Tls13, &chain(40));
    path.client.resumption = rustls::client::Resumption::default();
    let offers_ticket = |path: &mut Path<'_>| {
        path.seen.clear();
        assert_eq!(path.run().unwrap(), Some(chain(40)));
        let hello = Hello::parse(CLIENT_HELLO, &path.seen[0]).unwrap();
        hello.extensions.get(PRE_SHARED_KEY).unwrap().is_some()
    };
    assert!(!offers_ticket(&mut path));
    path.tune_server = Box::new(|config| {
        config.session_storage = ServerSessionMemoryCache::new(4);
        config.send_tls13_tickets = 1;
    });
    assert!(!offers_ticket(&mut path), "our server issued a ticket");
    path.tune_server = Box::new(|_| {});
    assert!(offers_ticket(&mut path));
}

#[test]
fn a_certificate_request_is_declined() {
    for mode in MODES {
        let mut roots = RootCertStore::empty();
        roots.add(rcgen::generate_simple_self_signed([HOST.into()]).unwrap().cert.into()).unwrap();
        let optional = WebPkiClientVerifier::builder_with_provider(roots.into(), provider());
        let verifier = optional.allow_unauthenticated().build().unwrap();
        let mut path = Path::new(mode, &chain(40));
        path.tune_server = Box::new(|config| {
            *config = ServerConfig::builder_with_provider(Arc::clone(config.crypto_provider()))
                .with_safe_default_protocol_versions()
                .unwrap()
                .with_client_cert_verifier(verifier.clone())
                .with_cert_resolver(config.cert_resolver.clone());
        });
        assert_eq!(path.run().unwrap(), Some(chain(40)));
        assert!(path.seen.iter().any(|message| message[0] == CERTIFICATE_REQUEST));
    }
}

fn version_1_identity() -> Identity {
    let sequence = |parts: &[&[u8]]| match parts.concat() {
        short if short.len() < 128 => [vec![0x30], vector(1, &short)].concat(),
        long => [vec![0x30, 0x81], vector(1, &long)].concat(),
    };
    let key = KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
    let (algorithm, name) = (sequence(&[&[6, 3, 43, 101, 112]]), sequence(&[]));
    let validity = sequence(&[b"\x17\x0d000101000000Z".as_slice(); 2]);
    let public = key.subject_public_key_info();
    let signed = sequence(&[&[2, 1, 1], &algorithm, &name, &validity, &name, &public]);
    let certificate = sequence(&[&signed, &algorithm, &[3, 65, 0], &[0; 64]]);
    Identity::new(vec![certificate.into()], key.into(), false).unwrap()
}

#[test]
fn any_certificate_whose_key_can_be_read_serves() {
    let identities = [
        version_1_identity(),
        identity(&rcgen::PKCS_ECDSA_P384_SHA384, |parameters| {
            parameters.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        }),
        identity(&rcgen::PKCS_ECDSA_P256_SHA256, |parameters| {
            let mut unknown = rcgen::CustomExtension::from_oid_content(&[2, 999, 1], vec![5, 0]);
            unknown.set_criticality(true);
            parameters.custom_extensions.push(unknown);
        }),
    ];
    for (identity, mode) in identities.iter().flat_map(|each| MODES.map(|mode| (each, mode))) {
        let mut path = Path::new(mode, &chain(40));
        path.identity = identity.clone();
        assert_eq!(path.run().unwrap(), Some(chain(40)));
    }
}

#[test]
fn a_server_without_the_certificates_key_is_refused() {
    for mode in MODES {
        let crate::proof::dane::Peer::Certificates(shown) = version_1_identity().as_certificates()
        else {
            unreachable!();
        };
        let key = KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
        let key = provider().key_provider.load_private_key(key.into()).unwrap();
        let stolen = Arc::new(rustls::sign::CertifiedKey::new(shown, key));
        let mut path = Path::new(mode, &[]);
        path.tune_server = Box::new(|config| {
            config.cert_resolver = Arc::new(rustls::sign::SingleCertAndKey::from(stolen.clone()));
        });
        let bad_signature = CertificateError::BadSignature.into();
        assert!(matches!(path.run(), Err(Error::Protocol(error)) if error == bad_signature));
    }
}

#[test]
fn records_of_one_byte_cut_every_header() {
    for mode in MODES {
        let mut path = Path::new(mode, &chain(200));
        path.cuts = vec![1];
        assert_eq!(path.run().unwrap(), Some(chain(200)));
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 150,
        rng_seed: RngSeed::Fixed(9102),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_split_into_records_gives_the_same_handshake(
        mode in proptest::sample::select(&MODES[..]),
        extension in proptest::collection::vec(any::<u8>(), 5..1500),
        cuts in proptest::collection::vec(prop_oneof![1..9usize, 1..2000usize], 1..12),
        server_record in 32..450usize,
    ) {
        let mut path = Path::new(mode, &extension);
        path.cuts = cuts;
        path.tune_server = Box::new(|config| config.max_fragment_size = Some(server_record));
        prop_assert_eq!(path.run().unwrap(), Some(extension));
    }

    #[test]
    fn damaged_messages_keep_the_transcript_true(
        mode in proptest::sample::select(&MODES[..]),
        damage in proptest::collection::vec(any::<(prop::sample::Index, u8)>(), 0..4),
        cut in any::<u8>(),
    ) {
        let mut path = Path::new(mode, &chain(20));
        path.run().unwrap();
        for mut message in path.seen {
            damage.iter().for_each(|(index, byte)| *index.get_mut(&mut message) = *byte);
            for input in [frame(HANDSHAKE, [3, 3], &message), message] {
                let input = [vec![cut], input].concat();
                fuzz::client(&input);
                fuzz::server(&input);
            }
        }
    }
}
