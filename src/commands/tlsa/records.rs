//! TLSA records from a file: bare data, zone lines, a whole zone or dig's output.

use std::path::Path;

use hickory_proto::rr::{Name, RecordType};

use crate::dns::wire::name;
use crate::dns::wire::record::Record;
use crate::dns::zonefile::{self, Line, Reader};
use crate::values::text::{self, FileError};

/// One record's data, and where it stands in the file.
pub struct Entry {
    pub line: usize,
    pub rdata: Vec<u8>,
    owner: Option<Name>,
}

/// At least one record. If the file has them at several names, those that `wanted` leads to.
pub fn read(path: &Path, wanted: &Name) -> Result<Vec<Entry>, FileError> {
    let (mut entries, aliases) = parse(&text::read(path)?).map_err(|error| error.in_file(path))?;
    let mut owners = entries.iter().filter_map(|entry| entry.owner.as_ref());
    let next = |from: &&Name| aliases.iter().find(|(alias, _)| alias == *from).map(|(_, to)| to);
    let target = std::iter::successors(Some(wanted), next).take(aliases.len() + 1).last();
    let first = owners.next();
    if owners.any(|owner| Some(owner) != first) {
        entries.retain(|entry| entry.owner.as_ref() == target);
        if entries.is_empty() {
            let cause = format!("has TLSA records at several names, but none at {wanted}");
            return Err(FileError::new(path, cause));
        }
    } else if let Some(owner) = first.filter(|_| first != target) {
        let cause = format!("its records are at {owner}, but clients look at {wanted}");
        super::note(FileError::new(path, cause));
    }
    if entries.is_empty() {
        return Err(FileError::new(path, "holds no TLSA record"));
    }
    Ok(entries)
}

type Aliases = Vec<(Name, Name)>;

fn parse(text: &str) -> Result<(Vec<Entry>, Aliases), zonefile::Error> {
    let (mut reader, mut entries, mut aliases) = (Reader::default(), Vec::new(), Vec::new());
    for line in zonefile::lines(text)? {
        let entry = |owner, rdata| Entry { line: line.number, owner, rdata };
        if matches!(line.words[..], [target] if target.ends_with('.')) {
            // `dig +short` shows an alias as its target alone.
        } else if line.rdata(RecordType::RRSIG).is_ok() {
            // And a signature as its data alone.
        } else if is_bare(&line) {
            entries.push(entry(None, line.rdata(RecordType::TLSA)?));
        } else if let Some(record) = reader.record(&line).or_else(skip_other_types)? {
            match (record.kind, name::from_wire(&record.rdata)) {
                (RecordType::TLSA, _) => entries.push(entry(Some(record.owner), record.rdata)),
                (RecordType::CNAME, Ok(target)) => aliases.push((record.owner, target)),
                _ => {}
            }
        }
    }
    Ok((entries, aliases))
}

fn skip_other_types(error: zonefile::Error) -> Result<Option<Record>, zonefile::Error> {
    if matches!(error.cause, zonefile::Cause::GenericOnly(_)) { Ok(None) } else { Err(error) }
}

/// A zone line has a class or a type among its first three words. `Cert` is also a selector.
fn is_bare(line: &Line<'_>) -> bool {
    !line.words.iter().take(3).any(|word| {
        word.starts_with('$')
            || ["IN", "CLASS1"].iter().any(|class| word.eq_ignore_ascii_case(class))
            || (zonefile::parse_type(word).is_ok() && !word.eq_ignore_ascii_case("Cert"))
    })
}
