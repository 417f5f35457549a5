//! Which public keys danestub can check signatures of. A TLSA record may name any other, but no
//! handshake with it can succeed.

use der::Decode;
use der::asn1::{AnyRef, BitStringRef, UintRef};

use super::certificate::{Certificate, contents, elements};

const RSA: &[u8] = &[0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 1, 1];
const RSA_PSS: &[u8] = &[0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 1, 10];
const ELLIPTIC_CURVE: &[u8] = &[0x2a, 0x86, 0x48, 0xce, 0x3d, 2, 1];
const P256: &[u8] = &[0x2a, 0x86, 0x48, 0xce, 0x3d, 3, 1, 7];
const P384: &[u8] = &[0x2b, 0x81, 4, 0, 34];
const P521: &[u8] = &[0x2b, 0x81, 4, 0, 35];
const ED25519: &[u8] = &[0x2b, 101, 112];
const ED448: &[u8] = &[0x2b, 101, 113];
/// The first byte of a point with both coordinates (RFC 5480 section 2.2).
const UNCOMPRESSED: u8 = 4;

/// A key that danestub can use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyKind<'a> {
    Rsa,
    /// On P-256 or P-384, with its uncompressed point.
    Ecdsa(&'a [u8]),
    Ed25519,
}

/// A key that danestub cannot use, by what people call it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "the certificate's key is {0}, with which danestub cannot shake hands; use ECDSA on P-256 or \
     P-384, Ed25519, or plain RSA of 2048 to 4096 bits"
)]
pub struct UnsupportedKey(String);

impl<'a> KeyKind<'a> {
    /// The kind of the key in `certificate`.
    pub fn of(certificate: &'a [u8]) -> Result<Self, UnsupportedKey> {
        let unsupported = |kind: &str| Err(UnsupportedKey(kind.into()));
        let Some((algorithm, parameter, key)) = fields(certificate) else {
            return unsupported("malformed");
        };
        match (algorithm, parameter) {
            (ED25519, _) => Ok(Self::Ed25519),
            (ELLIPTIC_CURVE, P256 | P384) if key.first() == Some(&UNCOMPRESSED) => {
                Ok(Self::Ecdsa(key))
            }
            (RSA, _) => match modulus_bits(key) {
                Some(2048..=8192) => Ok(Self::Rsa),
                Some(bits) => unsupported(&format!("RSA of {bits} bits")),
                None => unsupported("malformed"),
            },
            (ELLIPTIC_CURVE, P256 | P384) => unsupported("a compressed point"),
            (ELLIPTIC_CURVE, P521) => unsupported("ECDSA on P-521"),
            (ELLIPTIC_CURVE, _) => unsupported("ECDSA on an unusual or unnamed curve"),
            (ED448, _) => unsupported("Ed448"),
            (RSA_PSS, _) => unsupported("restricted to RSA-PSS"),
            _ => unsupported("of an unknown algorithm"),
        }
    }
}

/// The algorithm, its parameter and the key itself (RFC 5280 section 4.1.2.7).
fn fields(certificate: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let mut info = elements(contents(Certificate::parse(certificate)?.key())?);
    let mut algorithm =
        elements(contents(info.next()?)?).flat_map(AnyRef::from_der).map(AnyRef::value);
    let key = BitStringRef::from_der(info.next()?).ok()?.raw_bytes();
    Some((algorithm.next()?, algorithm.next().unwrap_or_default(), key))
}

fn modulus_bits(key: &[u8]) -> Option<usize> {
    let modulus = UintRef::from_der(elements(contents(key)?).next()?).ok()?.as_bytes();
    Some(modulus.len() * 8 - modulus.first()?.leading_zeros() as usize)
}
