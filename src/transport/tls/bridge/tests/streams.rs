//! `connect` and `accept` over streams.

use std::rc::Rc;

use futures_util::future::join_all;
use hickory_proto::rr::Name;
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

use super::*;
use crate::transport::tls::bridge::Session;
use crate::transport::tls::client::Version;
use crate::transport::tls::possession::Possession;
use crate::transport::tls::{Alpn, Handshake, accept, connect};

fn host() -> Name {
    Name::from_ascii("DNS.example.").unwrap()
}

/// Shakes hands through a narrow pipe, then passes data both ways across a change of keys.
async fn converse(identity: &Identity, port: u16, raw_key: bool) -> Result<Handshake, Error> {
    let (near, far) = duplex(64);
    let server = async {
        let extension_for = async |name: &str, port: u16| {
            assert_eq!(name, HOST);
            Some(Rc::from(chain(port.into())))
        };
        let Ok(mut stream) = accept(far, identity, extension_for).await else { return };
        assert_eq!(stream.get_ref().1.alpn_protocol(), Some(&b"dot"[..]));
        let number = stream.read_u16().await.unwrap();
        stream.write_u16(number + 1).await.unwrap();
        stream.flush().await.unwrap();
    };
    let client = async {
        let (mut stream, handshake) = connect(near, &host(), port, Alpn::Dot, raw_key).await?;
        stream.get_mut().1.refresh_traffic_keys()?;
        stream.write_u16(port).await?;
        stream.flush().await?;
        assert_eq!(stream.read_u16().await?, port + 1);
        Ok(handshake)
    };
    tokio::join!(server, client).1
}

#[tokio::test]
async fn interleaved_handshakes_on_one_thread_keep_their_own_chains() {
    let identity = identity(&rcgen::PKCS_ED25519, |_| {});
    let handshakes = join_all((800..850).map(|port| converse(&identity, port, false))).await;
    for (handshake, port) in handshakes.into_iter().zip(800..) {
        let handshake = handshake.unwrap();
        assert_eq!((handshake.version, handshake.extension), (Version::Tls13, Some(chain(port))));
        assert_eq!(handshake.key_exchange, "X25519MLKEM768");
    }
}

#[tokio::test]
async fn a_request_without_sni_gets_no_chain() {
    for (mode, sni) in MODES.into_iter().flat_map(|mode| [(mode, true), (mode, false)]) {
        let (mut path, (mut near, far)) = (Path::new(mode, &[]), duplex(4096));
        path.client.enable_sni = sni;
        let mut client = Session::client(path.new_client(), 853).unwrap();
        let server = accept(far, &path.identity, async |_, _| {
            assert!(sni);
            Some(chain(40).into())
        });
        tokio::try_join!(server, client.complete(&mut near)).unwrap();
        // The client knows that it has not asked, and does not report that there is no chain.
        assert_eq!(client.into_parts().ok().map(|parts| parts.1), sni.then(|| Some(chain(40))));
    }
}

#[tokio::test]
async fn a_raw_key_goes_only_to_clients_that_ask() {
    let both = identity(&rcgen::PKCS_ECDSA_P256_SHA256, |_| {});
    let raw = converse(&both, 853, true).await.unwrap();
    assert_eq!((Some(raw.peer), raw.extension), (both.as_raw_key(), Some(chain(853))));
    assert_eq!(converse(&both, 853, false).await.unwrap().peer, both.as_certificates());
}

#[tokio::test]
async fn a_server_without_a_raw_key_is_named_as_such() {
    let (near, far) = duplex(4096);
    let (identity, host) = (version_1_identity(), host());
    let (_, client) = tokio::join!(
        accept(far, &identity, async |_, _| None),
        connect(near, &host, 853, Alpn::Dot, true)
    );
    assert!(matches!(client, Err(Error::NoRawKey(_))), "{:?}", client.err());
}

#[tokio::test]
async fn errors_tell_the_network_from_a_portal_and_from_tls() {
    let reply_with = async |bytes: &[u8]| {
        let (near, mut far) = duplex(4096);
        far.write_all(bytes).await.unwrap();
        far.shutdown().await.unwrap();
        connect(near, &host(), 853, Alpn::Dot, false).await.err().unwrap()
    };
    assert!(matches!(reply_with(b"HTTP/1.1 302 Found\r\n").await, Error::NotTls));
    assert!(matches!(reply_with(b"<").await, Error::NotTls));
    assert!(reply_with(b"").await.is_network());
    assert!(reply_with(&[22, 3, 3, 0, 90, 2, 0]).await.is_network());
    assert!(matches!(reply_with(&[21, 3, 3, 0, 2, 2, 40]).await, Error::Protocol(_)));
    assert!(matches!(reply_with(&[22, 3, 3, 0, 0]).await, Error::Bridge(Fault::Malformed(_))));
    assert!(matches!(
        reply_with(&[22, 3, 3, 0, 4, 2, 9, 0, 0]).await,
        Error::Bridge(Fault::TooLong)
    ));
}

#[tokio::test]
async fn a_malformed_request_draws_a_decode_error() {
    let mut path = Path::new(Mode::Tls13, &chain(40));
    path.run().unwrap();
    with_extensions(DNSSEC_CHAIN, &[(DNSSEC_CHAIN, &[])])(&mut path.seen[0]);
    let (mut near, far) = duplex(4096);
    near.write_all(&frame(HANDSHAKE, [3, 1], &path.seen[0])).await.unwrap();
    assert!(accept(far, &path.identity, async |_, _| None).await.is_err());
    let mut reply = Vec::new();
    near.read_to_end(&mut reply).await.unwrap();
    assert_eq!(reply, [21, 3, 3, 0, 2, 2, 50]);
}

#[test]
fn a_key_must_belong_to_its_certificate() {
    let certificate = rcgen::generate_simple_self_signed([HOST.into()]).unwrap().cert;
    let other = KeyPair::generate().unwrap();
    let error = Identity::new(vec![certificate.into()], other.into(), false).err();
    assert_eq!(error, Some(crate::transport::tls::server::IdentityError::Mismatch));
}

#[tokio::test]
async fn a_client_without_the_hybrid_is_served_with_the_share_that_it_sent() {
    use rustls::crypto::ring::kx_group::{SECP256R1, SECP384R1, X25519};
    for first in [X25519, SECP256R1] {
        let (mut path, (mut near, far)) = (Path::new(Mode::Tls13, &[]), duplex(4096));
        let kx_groups = vec![first, SECP384R1];
        let provider = rustls::crypto::CryptoProvider { kx_groups, ..(*provider()).clone() };
        path.client = rustls::ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Possession::new(false)))
            .with_no_client_auth();
        let mut client = Session::client(path.new_client(), 853).unwrap();
        let server = accept(far, &path.identity, async |_, _| None);
        tokio::try_join!(server, client.complete(&mut near)).unwrap();
        let tls = client.into_parts().unwrap().0;
        assert_eq!(tls.handshake_kind(), Some(rustls::HandshakeKind::Full));
        assert_eq!(tls.negotiated_key_exchange_group().unwrap().name(), first.name());
    }
}

#[tokio::test(start_paused = true)]
async fn the_round_trip_is_that_of_the_hello() {
    let (identity, host, (near, far)) = (version_1_identity(), host(), duplex(4096));
    let delay = std::time::Duration::from_millis(2200);
    let server = accept(far, &identity, async |_, _| {
        tokio::time::sleep(delay).await;
        None
    });
    let (_, (_, handshake)) =
        tokio::try_join!(server, connect(near, &host, 853, Alpn::Dot, false)).unwrap();
    assert_eq!(handshake.round_trip, delay);
}

#[tokio::test]
async fn a_server_of_the_other_protocol_is_named_as_such() {
    let (identity, host, (near, far)) = (version_1_identity(), host(), duplex(4096));
    let server = accept(far, &identity, async |_, _| None);
    let (_, client) = tokio::join!(server, connect(near, &host, 443, Alpn::Http2, false));
    assert!(matches!(client, Err(Error::NoHttp2)), "{:?}", client.err());
}
