//! What a person can do about an answer that is bogus.

use hickory_proto::rr::RecordType;

use crate::dns::zonefile::NameText;
use crate::proof::answer::{Ask, Cause, Failure};
use crate::proof::dnssec::depth;
use crate::proof::trust::{self, Basis};

pub const SEE_STATUS: &str = "Run `danestub status` to see how the upstreams are doing.";
const CHANGE_UPSTREAM: &str = "Use another upstream. `danestub probe` says whether one will do.";

/// Whole sentences, the likeliest remedy first.
pub fn ways_out(failure: &Failure, question: &Ask, basis: &Basis) -> Vec<String> {
    match failure.cause {
        Cause::StripsDnssec => {
            let turn_off = "Or set `validate = false`, and believe whatever this one says.";
            return vec![CHANGE_UPSTREAM.into(), turn_off.into()];
        }
        Cause::Unanswered => {
            return vec!["Try again: the zone's servers may be down.".into(), SEE_STATUS.into()];
        }
        Cause::Data => {}
    }
    let mut ways = Vec::new();
    match basis.explain(&failure.bogus) {
        trust::Cause::Bogus(bogus) if bogus.reason.is_time() => {
            ways.push("If that is not the time, set this machine's clock.".into());
        }
        trust::Cause::Bogus(_) => {}
        local => return vec![format!("This machine may be at fault: {local}.")],
    }
    ways.push("If it fails on other networks too, the zone is broken: tell its owner.".into());
    ways.push("If not, the upstream filters or forges this name: use another.".into());
    // The narrowest exemption that would do. One for a whole top-level domain is never advised.
    let name = match failure.bogus.kind {
        RecordType::NSEC | RecordType::NSEC3 | RecordType::SOA => &question.name,
        _ => &failure.bogus.owner,
    };
    if depth(name) >= 2 {
        let zone = NameText(name).to_string();
        ways.push(format!(
            "To use it unprotected meanwhile, add {:?} to `insecure_zones` in the config, and reload.",
            zone.trim_end_matches('.')
        ));
    }
    ways
}
