//! Records as zone text, well and badly written.

use std::path::Path;

use hickory_proto::rr::{Name, RecordType};

use super::*;
use crate::dns::wire::record::Record;

fn one(text: &str) -> Record {
    let mut records = parse(text).unwrap_or_else(|error| panic!("{text}: {error}"));
    assert_eq!(records.len(), 1, "{text}");
    records.remove(0)
}

fn summary(text: &str) -> Vec<String> {
    let line = |record: &Record| {
        format!("{} {} {}", NameText(&record.owner), record.ttl, TypeText(record.kind))
    };
    parse(text).unwrap().iter().map(line).collect()
}

#[test]
fn every_way_of_writing_a_record_reads_the_same() {
    let expected = one("example. 3600 IN DS 258 13 2 ABCDEF");
    assert_eq!(expected.rdata, [1, 2, 13, 2, 0xab, 0xcd, 0xef]);
    for text in [
        "example DS 258 13 2 abcdef",
        "EXAMPLE.\tin\t1h\tds\t258 EcdsaP256Sha256 SHA-256 ab CD e f ",
        "    example. 59m60s DS 258 13 sha256 ABCDEF;comment (",
        "# a note\n\n;; ANSWER SECTION:\nexample. IN DS 258 13 2 (\n\tABCD ; half\n\tEF ) ; key id = 258\n",
        "example. DS(258 13 2 ABCDEF)",
        "$origin example\n$ttl 1H\n@ DS 258 13 2 ABCDEF",
        "ex\\097mple. CLASS1 TYPE43 \\# 7 0102 0d02 abcdef",
    ] {
        assert_eq!(one(text), expected, "{text}");
    }
}

#[test]
fn owner_origin_and_ttl_are_inherited() {
    let text =
        "a. 5 NS .\n NS .\n$ORIGIN b.\n$ORIGIN c\n\t7 NS .\nd NS .\n$TTL 9\ne. 1 NS .\n@ NS .";
    assert_eq!(
        summary(text),
        ["a. 5 NS", "a. 5 NS", "a. 7 NS", "d.c.b. 7 NS", "e. 1 NS", "c.b. 9 NS"]
    );
    assert_eq!(one("$ORIGIN b.\n@ CNAME a").rdata, b"\x01a\x01b\0");
}

#[test]
fn owner_may_look_like_a_type_class_or_ttl() {
    assert_eq!(summary("mx NS .\nin NS .\n1 NS ."), ["mx. 3600 NS", "in. 3600 NS", "1. 3600 NS"]);
}

#[test]
fn strings_keep_what_is_quoted_or_escaped() {
    assert_eq!(
        one(r#". TXT "a ;(" b\ \"\255 "" "é""#).rdata,
        b"\x04a ;(\x04b \"\xff\0\x02\xc3\xa9"
    );
}

#[test]
fn names_are_shown_as_they_are_read() {
    let text = r"a\.b\000\032\200\;.*.";
    let name = parse_name(text, &Name::root()).unwrap();
    assert_eq!(name.iter().next().unwrap(), b"a.b\0 \xc8;");
    assert_eq!(NameText(&name).to_string(), text);
}

#[test]
fn signature_times_are_dates_or_seconds() {
    let signature = |times| one(&format!(". RRSIG A 8 0 1 {times} 1 . AQ ID")).rdata;
    assert_eq!(signature("21060207062817 20260601000000"), signature("1 1780272000"));
}

#[test]
fn bare_rdata_takes_mnemonics() {
    let lines = lines("DANE-EE spki SHA2-256 (ab\ncd)").unwrap();
    assert_eq!(lines[0].rdata(RecordType::TLSA), Ok(vec![3, 1, 1, 0xab, 0xcd]));
}

#[test]
fn errors_name_the_line_and_the_cause() {
    let long = format!(". TXT {}", "x".repeat(256));
    for (text, expected) in [
        (". DS 1 8 2 (\nAB", "a parenthesis is never closed"),
        (". TXT \"a", "a quotation mark is never closed"),
        (". NS . )", "expected `(` first, found `)`"),
        (" IN NS .", "the record has no owner name, and none comes before it"),
        (". 1 IN", "the line ends where a record type should be"),
        (". IN DZ 1", "expected a record type, found `DZ`"),
        (". 4294967296 NS .", "expected a TTL, found `4294967296`"),
        (". DS 65536 8 2 AB", "expected a number up to 65535, found `65536`"),
        (". DS 1 8 2", "the line ends where hexadecimal data should be"),
        (". DS 1 8 2 ABC", "expected an even number of hexadecimal digits, found `ABC`"),
        (". DS 1 8 2 ABO\x1b", r"expected hexadecimal digits, found `O\u{1b}`"),
        (". DNSKEY 257 3 8 A", "expected complete base64 data, found `A`"),
        (". DNSKEY 257 3 8 AQ== id", "expected base64 digits, found `==id`"),
        (". A 192.0.2.1 x", "expected the end of the record, found `x`"),
        ("a..b NS .", "expected a domain name, found `a..b`"),
        ("é NS .", r"expected a name in ASCII (xn--) form, found `\u{e9}`"),
        (r"\256 NS .", r"expected an escape from \000 to \255, found `\256`"),
        (r". A \# 4 00", "expected the length of the data that follows, found `4`"),
        (". LOC 1", r"LOC data is read only in the generic form `\# length hex`"),
        (
            ". RRSIG A 8 0 1 20261301000000",
            "expected a time as YYYYMMDDHHMMSS, found `20261301000000`",
        ),
        ("$INCLUDE other", "expected $ORIGIN or $TTL, found `$INCLUDE`"),
        (&long, "a string is too long"),
    ] {
        let error = parse(&format!("; first\n{text}")).unwrap_err();
        assert_eq!(error.in_file(Path::new("f")).to_string(), format!("f:2: {expected}"));
    }
}

#[test]
fn shown_rdata_reads_back_the_same() {
    for line in [
        "A 192.0.2.1",
        "AAAA 2001:db8::1",
        "MX 10 a\\.b.example.",
        "SOA a. b. 1 2 3 4 5",
        "TXT \"a \\\"b\\\"\" \"\\027[2J\"",
        "CAA 0 \"issue\" \"ca.example\"",
        "NSEC a. A WKS DSYNC AMTRELAY TYPE999",
        "NSEC3 1 0 0 - 2t7b4g4vsa5smi47k61mv5bv1a22bojr A",
        "RRSIG A 13 2 60 20260601000000 20260501000000 7 a. AAEC",
        "HTTPS 1 . alpn=\"h2,h3\" port=443 ipv4hint=192.0.2.1,192.0.2.2 ech=AAEC key9=\"x\"",
        "LOC \\# 2 0A0B",
        "A \\# 3 010203",
    ] {
        let record = parse(&format!("a. {line}")).unwrap().remove(0);
        let shown = format!("{} {}", TypeText(record.kind), RdataText(record.kind, &record.rdata));
        assert_eq!(shown, line);
    }
}
