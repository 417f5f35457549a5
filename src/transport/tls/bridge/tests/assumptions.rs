//! A rustls that behaves otherwise than the bridge expects must never look like "no chain".

use rustls::ClientConfig;

use super::super::Session;
use super::super::client::Client;
use super::*;
use crate::transport::tls::possession::Possession;

fn is_broken<T>(outcome: Result<T, Fault>, words: &str) -> bool {
    matches!(outcome, Err(Fault::Assumption(text)) if text.contains(words))
}

/// A ClientHello as rustls writes it.
fn view_of_hello() -> Vec<u8> {
    let mut records = Vec::new();
    Path::new(Mode::Tls13, &[]).new_client().write_tls(&mut records).unwrap();
    records.split_off(5)
}

#[test]
fn a_hello_that_cannot_ask_for_a_readable_chain_is_not_sent() {
    let edited = |old, new: List<'_>| {
        let mut hello = view_of_hello();
        with_extensions(old, new)(&mut hello);
        Client::new(853).wire_form(&hello)
    };
    assert!(edited(COMPRESS_CERTIFICATE, &[]).unwrap().is_some());
    assert!(is_broken(edited(STATUS_REQUEST, &[]), "no status_request"));
    assert!(is_broken(edited(0xffff, &[(COMPRESS_CERTIFICATE, &[2, 0, 2])]), "compress"));
    assert_eq!(edited(0xffff, &[(DNSSEC_CHAIN, &[0, 1])]), Err(Fault::Duplicate(59)));
}

#[test]
fn every_step_must_have_passed_the_hooks() {
    let mut client = Client::new(853);
    assert!(is_broken(client.check_complete(true), "no hello asked"));
    client.wire_form(&view_of_hello()).unwrap();
    assert!(is_broken(client.check_complete(true), "not searched"));
    let mut view = certificate(&[&[(DNSSEC_CHAIN, &chain(40))]]);
    client.decrypted(&mut view).unwrap();
    assert!(is_broken(client.check_complete(true), "did not enter the transcript"));
    client.wire_form(&view).unwrap();
    for _ in ["one end's", "the other's"] {
        assert!(is_broken(client.check_complete(true), "Finished"));
        client.wire_form(&message(FINISHED, &[0; 32])).unwrap();
    }
    assert_eq!(client.check_complete(true), Ok(()));
}

#[test]
fn a_connection_without_the_hooks_gets_nowhere() {
    #[expect(deprecated, reason = "it is the provider that the bridge wraps")]
    let unhooked = Arc::new(rustls::crypto::ring::default_provider());
    for (mode, extension) in MODES.into_iter().flat_map(|mode| [(mode, 0), (mode, 40)]) {
        let mut path = Path::new(mode, &chain(extension));
        let version =
            if mode == Mode::Tls12 { &rustls::version::TLS12 } else { &rustls::version::TLS13 };
        path.client = ClientConfig::builder_with_provider(unhooked.clone())
            .with_protocol_versions(&[version])
            .unwrap()
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Possession::new(false)))
            .with_no_client_auth();
        assert!(path.run().is_err(), "{mode:?}");
    }
}

#[test]
fn a_resumed_session_is_refused() {
    let (mut path, sessions) = (Path::new(Mode::Tls12, &[]), ServerSessionMemoryCache::new(4));
    path.client.resumption = rustls::client::Resumption::default();
    path.tune_server = Box::new(move |config| {
        config.session_storage = sessions.clone();
    });
    assert_eq!(path.run().unwrap(), None);
    assert!(is_broken(Err::<(), _>(fault(path)), "resumed"));
}

#[test]
fn a_handshake_that_is_not_over_gives_no_connection() {
    let tls = Path::new(Mode::Tls13, &[]).new_client();
    assert!(Session::client(tls, 853).unwrap().into_parts().is_err());
}

#[test]
fn only_the_certificate_that_signed_is_judged() {
    let mut path = Path::new(Mode::Tls13, &[]);
    let possession = Arc::new(Possession::new(false));
    path.client.dangerous().set_certificate_verifier(possession.clone());
    let shown = path.identity.as_certificates();
    let crate::proof::dane::Peer::Certificates(certificates) = &shown else { unreachable!() };
    assert!(is_broken(possession.peer(certificates), "not checked"));
    path.run().unwrap();
    assert_eq!(possession.peer(certificates).as_ref(), Ok(&shown));
    assert!(is_broken(possession.peer(&[vec![0x30, 0].into()]), "not checked"));
    path.identity = version_1_identity();
    assert!(path.run().is_err());
}

#[test]
fn a_server_whose_chain_has_no_place_fails() {
    let hello = Client::new(853).wire_form(&view_of_hello()).unwrap().unwrap();
    let mut server = Server::new(Request::parse(&hello).unwrap(), Some(chain(40).into()));
    assert!(is_broken(server.check_complete(), "no place"));
    assert!(is_broken(server.wire_form(&certificate(&[&[]])), "no place"));
    assert!(server.wire_form(&certificate(&[&[(STATUS_REQUEST, &[1; 40])]])).is_ok());
    assert_eq!(server.check_complete(), Ok(()));
}
