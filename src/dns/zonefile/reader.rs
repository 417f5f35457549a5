//! Records from the entries of zone text.

use hickory_proto::rr::{Name, RecordType};

use super::error::{Cause, Error};
use super::lexer::{Line, lines};
use super::name::parse_name;
use super::words::{parse_type, seconds};
use super::{rdata, types};
use crate::dns::wire::record::{CLASS_IN, Record};

/// For records with no TTL of their own, no `$TTL` and none before them.
const DEFAULT_TTL: u32 = 3600;

/// All the records of `text`.
pub fn parse(text: &str) -> Result<Vec<Record>, Error> {
    let mut reader = Reader::default();
    lines(text)?.iter().filter_map(|line| reader.record(line).transpose()).collect()
}

/// What each line inherits from those before it.
pub struct Reader {
    origin: Name,
    owner: Option<Name>,
    default_ttl: Option<u32>,
    last_ttl: u32,
}

impl Default for Reader {
    fn default() -> Self {
        Self { origin: Name::root(), owner: None, default_ttl: None, last_ttl: DEFAULT_TTL }
    }
}

impl Reader {
    /// The record on `line`, or `None` after obeying a directive.
    pub fn record(&mut self, line: &Line) -> Result<Option<Record>, Error> {
        match line.words.as_slice() {
            [first, rest @ ..] if first.starts_with('$') => self.obey(first, rest).map(|()| None),
            words => self.read(words, line.indented).map(Some),
        }
        .map_err(|cause| Error { line: line.number, cause })
    }

    fn obey(&mut self, directive: &str, words: &[&str]) -> Result<(), Cause> {
        match (directive.to_ascii_uppercase().as_str(), words) {
            ("$ORIGIN", [name]) => self.origin = parse_name(name, &self.origin)?,
            ("$TTL", [ttl]) => self.default_ttl = Some(seconds(ttl)?),
            ("$ORIGIN" | "$TTL", []) => return Err(Cause::Missing("a value")),
            ("$ORIGIN" | "$TTL", [_, extra, ..]) => {
                return Err(Cause::expected("the end of the line", extra));
            }
            _ => return Err(Cause::expected("$ORIGIN or $TTL", directive)),
        }
        Ok(())
    }

    fn read(&mut self, mut words: &[&str], indented: bool) -> Result<Record, Cause> {
        // Pasted text is often indented as a whole, owners included.
        if let [first, rest @ ..] = words
            && !(indented && follows_owner(first))
        {
            self.owner = Some(parse_name(first, &self.origin)?);
            words = rest;
        }
        let owner = self.owner.clone().ok_or(Cause::NoOwner)?;
        let (mut ttl, mut class) = (None, None);
        let kind = loop {
            let word = words.split_off_first().ok_or(Cause::Missing("a record type"))?;
            if ttl.is_none() && word.starts_with(|first: char| first.is_ascii_digit()) {
                ttl = Some(seconds(word)?);
            } else if let (None, Some(number)) = (class, types::parse_class(word)) {
                class = Some(number);
            } else {
                break parse_type(word)?;
            }
        };
        self.last_ttl = ttl.or(self.default_ttl).unwrap_or(self.last_ttl);
        let rdata = rdata::parse(kind, words, &self.origin)?;
        Ok(Record { owner, kind, class: class.unwrap_or(CLASS_IN), ttl: self.last_ttl, rdata })
    }
}

fn follows_owner(word: &str) -> bool {
    seconds(word).is_ok() || types::parse_class(word).is_some() || parse_type(word).is_ok()
}

impl Line<'_> {
    /// The whole line read as bare RDATA, such as `3 1 1 8bd1...`.
    pub fn rdata(&self, kind: RecordType) -> Result<Vec<u8>, Error> {
        rdata::parse(kind, &self.words, &Name::root())
            .map_err(|cause| Error { line: self.number, cause })
    }
}
