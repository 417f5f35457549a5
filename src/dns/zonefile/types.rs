//! The mnemonics of types, classes and algorithms, and each type's fields.

use std::fmt;

use hickory_proto::rr::RecordType;

use self::Field::*;

/// One part of a type's RDATA.
#[derive(Clone, Copy)]
pub enum Field {
    U8,
    U16,
    U32,
    Seconds,
    Time,
    Type,
    Algorithm,
    DigestType,
    Usage,
    Selector,
    Matching,
    Ipv4,
    Ipv6,
    Domain,
    Text,
    /// A string without a length, running to the end of the RDATA.
    Tail,
    Salt,
    Hash,
    // The rest take all the words that remain.
    Texts,
    Hex,
    Base64,
    Bitmap,
    ServiceParameters,
}

const DS: &[Field] = &[U16, Algorithm, DigestType, Hex];
const KEY: &[Field] = &[U16, U8, Algorithm, Base64];
const SIGNATURE: &[Field] = &[Type, Algorithm, U8, Seconds, Time, Time, U16, Domain, Base64];
const TLSA: &[Field] = &[Usage, Selector, Matching, Hex];
const SERVICE: &[Field] = &[U16, Domain, ServiceParameters];

/// Every type in IANA's registry that a zone can hold, as any may stand in a type bitmap.
/// A type without fields is known by name, and read in the generic form only.
const TYPES: &[(u16, &str, &[Field])] = &[
    (1, "A", &[Ipv4]),
    (2, "NS", &[Domain]),
    (3, "MD", &[Domain]),
    (4, "MF", &[Domain]),
    (5, "CNAME", &[Domain]),
    (6, "SOA", &[Domain, Domain, U32, Seconds, Seconds, Seconds, Seconds]),
    (7, "MB", &[Domain]),
    (8, "MG", &[Domain]),
    (9, "MR", &[Domain]),
    (10, "NULL", &[]),
    (11, "WKS", &[]),
    (12, "PTR", &[Domain]),
    (13, "HINFO", &[Text, Text]),
    (14, "MINFO", &[Domain, Domain]),
    (15, "MX", &[U16, Domain]),
    (16, "TXT", &[Texts]),
    (17, "RP", &[Domain, Domain]),
    (18, "AFSDB", &[U16, Domain]),
    (19, "X25", &[]),
    (20, "ISDN", &[]),
    (21, "RT", &[U16, Domain]),
    (22, "NSAP", &[]),
    (23, "NSAP-PTR", &[]),
    (24, "SIG", SIGNATURE),
    (25, "KEY", KEY),
    (26, "PX", &[U16, Domain, Domain]),
    (27, "GPOS", &[]),
    (28, "AAAA", &[Ipv6]),
    (29, "LOC", &[]),
    (30, "NXT", &[]),
    (31, "EID", &[]),
    (32, "NIMLOC", &[]),
    (33, "SRV", &[U16, U16, U16, Domain]),
    (34, "ATMA", &[]),
    (35, "NAPTR", &[U16, U16, Text, Text, Text, Domain]),
    (36, "KX", &[U16, Domain]),
    (37, "CERT", &[]),
    (38, "A6", &[]),
    (39, "DNAME", &[Domain]),
    (40, "SINK", &[]),
    (42, "APL", &[]),
    (43, "DS", DS),
    (44, "SSHFP", &[U8, U8, Hex]),
    (45, "IPSECKEY", &[]),
    (46, "RRSIG", SIGNATURE),
    (47, "NSEC", &[Domain, Bitmap]),
    (48, "DNSKEY", KEY),
    (49, "DHCID", &[Base64]),
    (50, "NSEC3", &[U8, U8, U16, Salt, Hash, Bitmap]),
    (51, "NSEC3PARAM", &[U8, U8, U16, Salt]),
    (52, "TLSA", TLSA),
    (53, "SMIMEA", TLSA),
    (55, "HIP", &[]),
    (56, "NINFO", &[Texts]),
    (57, "RKEY", &[]),
    (58, "TALINK", &[]),
    (59, "CDS", DS),
    (60, "CDNSKEY", KEY),
    (61, "OPENPGPKEY", &[Base64]),
    (62, "CSYNC", &[U32, U16, Bitmap]),
    (63, "ZONEMD", &[U32, U8, U8, Hex]),
    (64, "SVCB", SERVICE),
    (65, "HTTPS", SERVICE),
    (66, "DSYNC", &[]),
    (67, "HHIT", &[]),
    (68, "BRID", &[]),
    (99, "SPF", &[Texts]),
    (100, "UINFO", &[]),
    (101, "UID", &[]),
    (102, "GID", &[]),
    (103, "UNSPEC", &[]),
    (104, "NID", &[]),
    (105, "L32", &[U16, Ipv4]),
    (106, "L64", &[]),
    (107, "LP", &[U16, Domain]),
    (108, "EUI48", &[]),
    (109, "EUI64", &[]),
    (128, "NXNAME", &[]),
    (255, "ANY", &[]),
    (256, "URI", &[U16, U16, Tail]),
    (257, "CAA", &[U8, Text, Tail]),
    (258, "AVC", &[Texts]),
    (259, "DOA", &[]),
    (260, "AMTRELAY", &[]),
    (261, "RESINFO", &[Texts]),
    (262, "WALLET", &[Texts]),
    (263, "CLA", &[]),
    (264, "IPN", &[]),
    (32768, "TA", DS),
    (32769, "DLV", DS),
];

/// Numbers with their names.
pub type Mnemonics = &'static [(u8, &'static str)];

pub const ALGORITHMS: Mnemonics = &[
    (1, "RSAMD5"),
    (3, "DSA"),
    (5, "RSASHA1"),
    (6, "DSA-NSEC3-SHA1"),
    (6, "NSEC3DSA"),
    (7, "RSASHA1-NSEC3-SHA1"),
    (7, "NSEC3RSASHA1"),
    (8, "RSASHA256"),
    (10, "RSASHA512"),
    (12, "ECC-GOST"),
    (13, "ECDSAP256SHA256"),
    (14, "ECDSAP384SHA384"),
    (15, "ED25519"),
    (16, "ED448"),
    (253, "PRIVATEDNS"),
    (254, "PRIVATEOID"),
];
pub const DIGESTS: Mnemonics = &[(1, "SHA-1"), (2, "SHA-256"), (3, "GOST"), (4, "SHA-384")];
// RFC 7218
pub const USAGES: Mnemonics = &[(0, "PKIX-TA"), (1, "PKIX-EE"), (2, "DANE-TA"), (3, "DANE-EE")];
pub const SELECTORS: Mnemonics = &[(0, "Cert"), (1, "SPKI")];
pub const MATCHINGS: Mnemonics = &[(0, "Full"), (1, "SHA2-256"), (2, "SHA2-512")];

/// The type with this mnemonic, in any letter case, or of the form `TYPE123`.
pub fn find_type(word: &str) -> Option<RecordType> {
    let known = TYPES.iter().find(|(_, name, _)| name.eq_ignore_ascii_case(word));
    let number = known.map(|&(number, ..)| number).or_else(|| numbered("TYPE", word));
    number.map(RecordType::from)
}

/// The class with this mnemonic, or of the form `CLASS123`.
pub fn parse_class(word: &str) -> Option<u16> {
    let mut classes = (1..).zip(["IN", "CS", "CH", "HS"]);
    let known = classes.find(|(_, name)| name.eq_ignore_ascii_case(word));
    known.map(|(number, _)| number).or_else(|| numbered("CLASS", word))
}

/// The number in a word such as `TYPE123` (RFC 3597 section 5).
pub fn numbered(prefix: &str, word: &str) -> Option<u16> {
    let (start, digits) = word.split_at_checked(prefix.len())?;
    digits.parse().ok().filter(|_| start.eq_ignore_ascii_case(prefix))
}

/// None for a type that is read in the generic form only.
pub fn fields(kind: RecordType) -> &'static [Field] {
    TYPES
        .iter()
        .find(|&&(number, ..)| number == u16::from(kind))
        .map_or(&[], |&(.., fields)| fields)
}

/// Shows a type's mnemonic, or `TYPE123`.
pub struct TypeText(pub RecordType);

impl fmt::Display for TypeText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match TYPES.iter().find(|&&(number, ..)| number == u16::from(self.0)) {
            Some((_, name, _)) => f.write_str(name),
            None => write!(f, "TYPE{}", u16::from(self.0)),
        }
    }
}

/// Shows a DNSSEC algorithm's mnemonic, or `algorithm 123`.
pub struct AlgorithmText(pub u8);

impl fmt::Display for AlgorithmText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match ALGORITHMS.iter().find(|&&(number, _)| number == self.0) {
            Some((_, name)) => f.write_str(name),
            None => write!(f, "algorithm {}", self.0),
        }
    }
}
