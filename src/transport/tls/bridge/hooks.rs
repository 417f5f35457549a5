//! The bridge's hooks into rustls: cipher suites whose hash and TLS 1.3 AEAD are wrapped.
//!
//! Suites are `'static` and are told nothing of the connection that uses them. So a handshake
//! lends its [`Side`] to the thread for the length of one call into rustls, which never waits.

use std::cell::RefCell;
use std::sync::{Arc, LazyLock};

use rustls::crypto::cipher::{
    AeadKey, InboundOpaqueMessage, InboundPlainMessage, Iv, MessageDecrypter, MessageEncrypter,
    OutboundOpaqueMessage, OutboundPlainMessage, Tls13AeadAlgorithm, UnsupportedOperationError,
};
use rustls::crypto::{CipherSuiteCommon, CryptoProvider, hash};
use rustls::{
    ConnectionTrafficSecrets, ContentType, SupportedCipherSuite, Tls12CipherSuite, Tls13CipherSuite,
};

use super::{Fault, Side, message};
use crate::transport::tls::key_exchange;

thread_local! {
    static LENT: RefCell<Loan> = const { RefCell::new(Loan { side: None, fault: None }) };
}

struct Loan {
    side: Option<Side>,
    /// Hashing and encrypting cannot fail, so what the hooks find wrong is reported here.
    fault: Option<Fault>,
}

/// Runs `call` with the hooks working for `side`.
pub fn lend<T>(side: &mut Option<Side>, call: impl FnOnce() -> T) -> Result<T, Fault> {
    LENT.set(Loan { side: side.take(), fault: None });
    let result = call();
    let loan = LENT.replace(Loan { side: None, fault: None });
    *side = loan.side;
    loan.fault.map_or(Ok(result), Err)
}

/// `None` outside a handshake, and after a fault.
fn with_side<T>(work: impl FnOnce(&mut Side) -> Result<T, Fault>) -> Option<T> {
    LENT.with_borrow_mut(|loan| {
        work(loan.side.as_mut()?).map_err(|fault| loan.fault.get_or_insert(fault)).ok()
    })
}

/// ring's algorithms, with the hooks in every suite and the post-quantum group first.
pub fn provider() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
        #[expect(deprecated, reason = "ring has no post-quantum key exchange, so one is added")]
        let mut provider = rustls::crypto::ring::default_provider();
        provider.cipher_suites.iter_mut().for_each(|suite| *suite = hooked(*suite));
        provider.kx_groups = key_exchange::GROUPS.to_vec();
        Arc::new(provider)
    });
    PROVIDER.clone()
}

fn hooked(suite: SupportedCipherSuite) -> SupportedCipherSuite {
    fn leak<T>(value: T) -> &'static T {
        Box::leak(Box::new(value))
    }
    let common = |plain: &CipherSuiteCommon| CipherSuiteCommon {
        hash_provider: leak(Hash(plain.hash_provider)),
        ..*plain
    };
    match suite {
        SupportedCipherSuite::Tls12(plain) => SupportedCipherSuite::Tls12(leak(Tls12CipherSuite {
            common: common(&plain.common),
            ..*plain
        })),
        SupportedCipherSuite::Tls13(plain) => SupportedCipherSuite::Tls13(leak(Tls13CipherSuite {
            common: common(&plain.common),
            aead_alg: leak(Aead(plain.aead_alg)),
            ..*plain
        })),
    }
}

struct Hash(&'static dyn hash::Hash);

impl hash::Hash for Hash {
    fn start(&self) -> Box<dyn hash::Context> {
        Box::new(Transcript(self.0.start()))
    }

    fn hash(&self, data: &[u8]) -> hash::Output {
        self.0.hash(data)
    }

    fn output_len(&self) -> usize {
        self.0.output_len()
    }

    fn algorithm(&self) -> hash::HashAlgorithm {
        self.0.algorithm()
    }
}

/// Hashes each message as it is on the wire.
struct Transcript(Box<dyn hash::Context>);

impl hash::Context for Transcript {
    fn update(&mut self, mut messages: &[u8]) {
        while let Some((view, rest)) = message::split_first(messages) {
            let wire = with_side(|side| side.wire_form(view)).flatten();
            self.0.update(wire.as_deref().unwrap_or(view));
            messages = rest;
        }
        // rustls hashes whole messages. Were it to stop, the two ends would disagree and fail.
        self.0.update(messages);
    }

    fn fork(&self) -> Box<dyn hash::Context> {
        Box::new(Self(self.0.fork()))
    }

    fn fork_finish(&self) -> hash::Output {
        self.0.fork_finish()
    }

    fn finish(self: Box<Self>) -> hash::Output {
        self.0.finish()
    }
}

/// Wraps only the key that protects the server's Certificate. Keys for application data are made
/// after that message, and go to rustls as ring built them.
struct Aead(&'static dyn Tls13AeadAlgorithm);

impl Tls13AeadAlgorithm for Aead {
    fn encrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageEncrypter> {
        let plain = self.0.encrypter(key, iv);
        let wanted =
            with_side(|side| Ok(matches!(side, Side::Server(_)) && side.edits_certificate()));
        if wanted == Some(true) { Box::new(Encrypter(plain)) } else { plain }
    }

    fn decrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageDecrypter> {
        let plain = self.0.decrypter(key, iv);
        let wanted =
            with_side(|side| Ok(matches!(side, Side::Client(_)) && side.edits_certificate()));
        if wanted == Some(true) { Box::new(Decrypter(plain)) } else { plain }
    }

    fn key_len(&self) -> usize {
        self.0.key_len()
    }

    fn extract_keys(
        &self,
        key: AeadKey,
        iv: Iv,
    ) -> Result<ConnectionTrafficSecrets, UnsupportedOperationError> {
        self.0.extract_keys(key, iv)
    }
}

struct Encrypter(Box<dyn MessageEncrypter>);

impl MessageEncrypter for Encrypter {
    fn encrypt(
        &mut self,
        record: OutboundPlainMessage<'_>,
        sequence: u64,
    ) -> Result<OutboundOpaqueMessage, rustls::Error> {
        let mut fragment = record.payload.to_vec();
        if record.typ == ContentType::Handshake {
            with_side(|side| side.edit_record(&mut fragment));
        }
        self.0.encrypt(OutboundPlainMessage { payload: fragment[..].into(), ..record }, sequence)
    }

    fn encrypted_payload_len(&self, payload_len: usize) -> usize {
        self.0.encrypted_payload_len(payload_len)
    }
}

struct Decrypter(Box<dyn MessageDecrypter>);

impl MessageDecrypter for Decrypter {
    fn decrypt<'a>(
        &mut self,
        mut record: InboundOpaqueMessage<'a>,
        sequence: u64,
    ) -> Result<InboundPlainMessage<'a>, rustls::Error> {
        // The plaintext comes back read-only, and rustls needs it inside the record's own buffer.
        let sealed = InboundOpaqueMessage::new(record.typ, record.version, &mut record.payload);
        let opened = self.0.decrypt(sealed, sequence)?;
        let mut fragment = opened.payload.to_vec();
        (record.typ, record.version) = (opened.typ, opened.version);
        if record.typ == ContentType::Handshake {
            with_side(|side| side.edit_record(&mut fragment)).ok_or(rustls::Error::DecryptError)?;
        }
        record.payload.truncate(fragment.len());
        record.payload.copy_from_slice(&fragment);
        Ok(record.into_plain_message())
    }
}
