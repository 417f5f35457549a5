//! Peers that are unusual, whether within their rights or not.

use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

use super::*;
use crate::transport::tls::accept;
use crate::transport::tls::bridge::Session;

#[test]
fn tls13_named_in_the_legacy_field_carries_no_chain_in_its_hello() {
    let data = chain(40);
    let once = [(DNSSEC_CHAIN, &data[..])];
    let path = Path::new(Mode::Tls13, &data).editing(SERVER_HELLO, |hello| {
        with_extensions(SUPPORTED_VERSIONS, &once)(hello);
        hello[HEADER + 1] = 4;
    });
    assert!(matches!(fault(path), Fault::Misplaced(_)));
}

#[test]
fn a_chain_cannot_be_stripped_under_the_encryption() {
    for mode in [Mode::Tls13, Mode::Retry] {
        let mut path = Path::new(mode, &chain(40)).editing(CERTIFICATE, |old| {
            let first = Reader(&old[HEADER + 1 + 3..]).vector(3).unwrap();
            let entry = [vector(3, first), block(&[])].concat();
            *old = message(CERTIFICATE, &[vec![0], vector(3, &entry)].concat());
        });
        let bad_signature = CertificateError::BadSignature.into();
        assert!(matches!(path.run(), Err(Error::Protocol(error)) if error == bad_signature));
    }
}

#[test]
fn a_second_certificate_is_refused() {
    let second = certificate(&[&[(DNSSEC_CHAIN, &chain(20))]]);
    for new in [second, certificate(&[&[]])] {
        let mut path = Path::new(Mode::Tls13, &chain(40)).editing(CERTIFICATE, |m| m.extend(&new));
        assert!(matches!(path.run(), Err(Error::Protocol(_))));
    }
}

#[tokio::test]
async fn data_in_the_same_read_as_finished_is_kept() {
    let (path, (mut near, far)) = (Path::new(Mode::Tls13, &[]), duplex(1 << 16));
    let (data, mut tls) = (chain(30_000), path.new_client());
    // rustls sends this right behind its Finished.
    std::io::Write::write_all(&mut tls.writer(), &data).unwrap();
    let mut client = Session::client(tls, 853).unwrap();
    let server = accept(far, &path.identity, async |_, _| Some(chain(40).into()));
    let (mut stream, ()) = tokio::try_join!(server, client.complete(&mut near)).unwrap();
    near.shutdown().await.unwrap();
    let mut received = vec![0; data.len()];
    stream.read_exact(&mut received).await.unwrap();
    assert_eq!(received, data);
}

#[test]
fn a_large_hello_with_grease_is_hashed_as_sent() {
    let mut path = Path::new(Mode::Tls13, &chain(40));
    path.run().unwrap();
    let mut wire = path.seen.remove(0);
    with_extensions(0x0a0a, &[(0x0a0a, &[]), (0xfafa, &[0; 9000])])(&mut wire);
    with_extensions(SUPPORTED_VERSIONS, &[(SUPPORTED_VERSIONS, &[4, 0x7a, 0x7a, 3, 4])])(&mut wire);
    let mut server = Server::new(Request::parse(&wire).unwrap(), Some(chain(40).into()));
    assert!(server.stand_in().is_some());
    let view = server.view_of_hello(wire.clone()).unwrap();
    assert_eq!(server.wire_form(&view), Ok(Some(wire)));
}

/// RFC 7250 section 4.2.
#[test]
fn a_clients_own_kinds_of_certificate_get_no_answer() {
    const X509: &[u8] = &[1, 0];
    const RAW_KEY: &[u8] = &[1, 2];
    for (mode, kinds) in MODES.into_iter().flat_map(|mode| [(mode, X509), (mode, RAW_KEY)]) {
        for extension in [chain(40), Vec::new()] {
            let new = [(CLIENT_CERTIFICATE_TYPE, kinds)];
            let mut path = Path::new(mode, &extension)
                .editing(CLIENT_HELLO, with_extensions(CLIENT_CERTIFICATE_TYPE, &new));
            // The server goes on, and hashes the hello as it came, which the client did not send.
            let outcome = path.run();
            let is_noticed = matches!(outcome, Err(Error::Protocol(rustls::Error::DecryptError)));
            assert!(is_noticed, "{mode:?}: {outcome:?}");
            let answer = [&CLIENT_CERTIFICATE_TYPE.to_be_bytes()[..], &[0, 1]].concat();
            let mut answers = (path.seen.iter()).filter(|seen| seen[0] == ENCRYPTED_EXTENSIONS);
            assert!(!answers.any(|seen| seen.windows(4).any(|bytes| *bytes == answer)));
        }
    }
}

#[test]
fn a_server_without_the_hybrid_needs_no_second_hello() {
    use rustls::NamedGroup::{X25519, X25519MLKEM768, secp384r1};
    for known in [&[X25519MLKEM768, X25519][..], &[X25519], &[secp384r1, X25519]] {
        let mut path = Path::new(Mode::Tls13, &chain(40));
        path.tune_server = Box::new(|config| {
            let mut provider = (**config.crypto_provider()).clone();
            provider.kx_groups.retain(|group| known.contains(&group.name()));
            *config = ServerConfig::builder_with_provider(provider.into())
                .with_safe_default_protocol_versions()
                .unwrap()
                .with_no_client_auth()
                .with_cert_resolver(config.cert_resolver.clone());
        });
        assert_eq!(path.run().unwrap(), Some(chain(40)));
        assert_eq!(path.seen.iter().filter(|message| message[0] == CLIENT_HELLO).count(), 1);
        let hello = Hello::parse(SERVER_HELLO, &path.seen[1]).unwrap();
        let share = hello.extensions.get(KEY_SHARE).unwrap().unwrap();
        assert_eq!(share[..2], u16::from(known[0]).to_be_bytes());
    }
}
