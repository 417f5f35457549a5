//! The body of a format 1 value, byte by byte as `docs/state.md` gives it. This never changes: a
//! new need gets a new format number, and a reader for it beside this one.

use std::time::Duration;

use hickory_proto::rr::Name;

use super::envelope::Unreadable::{self, Malformed};
use super::envelope::Value;
use crate::dns::wire::name;
use crate::proof::dnssec::{Anchor, AnchorKey, Ds, Key};
use crate::proof::trust::{
    HoldDown, KeyState, Pin, Pins, Received, Service, State, TrackedKey, Zone,
};
use crate::values::time::{WallTime, Window};

const DS: u16 = 43;
const DNSKEY: u16 = 48;

const CONFIGURED: u8 = 1;
const LEARNT: u8 = 2;

const ADD_PEND: u8 = 1;
const VALID: u8 = 2;
const MISSING: u8 = 3;
const REVOKED: u8 = 4;
const REMOVED: u8 = 5;

/// The whole stored value for `state`.
pub fn seal(state: &State, generation: u64) -> Vec<u8> {
    Value { generation, body: encode(state) }.seal()
}

/// The generation and the state in a stored value of any format.
pub fn unseal(bytes: &[u8]) -> Result<(u64, State), Unreadable> {
    let value = Value::unseal(bytes)?;
    Ok((value.generation, decode(&value.body)?))
}

pub fn encode(state: &State) -> Vec<u8> {
    let mut out = Writer(Vec::new());
    out.list(&state.zones, |out, (name, zone)| {
        out.bytes(&name::to_wire(name));
        out.optional_time(zone.signed);
        out.list(&zone.keys, Writer::key);
    });
    out.list(&state.pins.0, Writer::pin);
    out.0
}

pub fn decode(bytes: &[u8]) -> Result<State, Unreadable> {
    let mut input = Reader(bytes);
    let zones = input.list(|input| {
        let (name, signed) = (input.name()?, input.optional_time()?);
        let keys = input.list(|input| input.key(&name))?;
        Ok((name, Zone { signed, keys }))
    })?;
    let pins = Pins(input.list(Reader::pin)?);
    if input.0.is_empty() { Ok(State { zones, pins }) } else { Err(Malformed) }
}

struct Writer(Vec<u8>);

impl Writer {
    fn key(&mut self, key: &TrackedKey) {
        let (kind, rdata) = match &key.anchor.key {
            AnchorKey::Ds(ds) => (DS, ds.rdata()),
            AnchorKey::Dnskey(key) => (DNSKEY, key.rdata()),
        };
        self.0.extend(kind.to_be_bytes());
        self.bytes(&rdata);
        self.0.push(u8::from(key.configured) * CONFIGURED + u8::from(key.learnt) * LEARNT);
        match &key.state {
            KeyState::AddPend { hold_down, vouchers } => {
                self.0.push(ADD_PEND);
                self.time(hold_down.ends.until);
                self.list(vouchers, |out, voucher| out.0.extend(voucher));
            }
            KeyState::Valid => self.0.push(VALID),
            KeyState::Missing => self.0.push(MISSING),
            KeyState::Revoked { remove_at } => {
                self.0.push(REVOKED);
                self.optional_time(*remove_at);
            }
            KeyState::Removed => self.0.push(REMOVED),
        }
    }

    fn pin(&mut self, (service, pin): (&Service, &Pin)) {
        self.bytes(&name::to_wire(&service.name));
        self.0.extend(service.port.to_be_bytes());
        self.0.extend(u32::try_from(pin.lifetime.as_secs()).unwrap_or(u32::MAX).to_be_bytes());
        let (earliest, latest) = match pin.received {
            Received::At(at) => (at, None),
            Received::Between(window) => (window.from, Some(window.until)),
        };
        self.time(earliest);
        self.optional_time(latest);
    }

    /// No list comes near the 65,535 items that fit.
    fn list<I>(&mut self, items: I, mut write: impl FnMut(&mut Self, I::Item))
    where
        I: IntoIterator<IntoIter: ExactSizeIterator>,
    {
        let items = items.into_iter();
        let count = u16::try_from(items.len()).unwrap_or(u16::MAX);
        self.0.extend(count.to_be_bytes());
        items.take(count.into()).for_each(|item| write(self, item));
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.list(bytes, |out, &byte| out.0.push(byte));
    }

    fn optional_time(&mut self, time: Option<WallTime>) {
        self.0.push(time.is_some().into());
        time.into_iter().for_each(|time| self.time(time));
    }

    fn time(&mut self, time: WallTime) {
        self.0.extend(time.unix().to_be_bytes());
    }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn key(&mut self, zone: &Name) -> Result<TrackedKey, Unreadable> {
        let key = match (u16::from_be_bytes(self.take()?), self.bytes()?) {
            (DS, rdata) => Ds::from_rdata(rdata).map(AnchorKey::Ds),
            (DNSKEY, rdata) => Key::from_rdata(rdata).map(AnchorKey::Dnskey),
            _ => None,
        };
        let anchor = Anchor { zone: zone.clone(), key: key.ok_or(Malformed)? };
        let [flags, state] = self.take()?;
        let state = match state {
            ADD_PEND => KeyState::AddPend {
                hold_down: HoldDown::until(self.time()?),
                vouchers: self.list(Self::take)?,
            },
            VALID => KeyState::Valid,
            MISSING => KeyState::Missing,
            REVOKED => KeyState::Revoked { remove_at: self.optional_time()? },
            REMOVED => KeyState::Removed,
            _ => return Err(Malformed),
        };
        let (configured, learnt) = (flags & CONFIGURED != 0, flags & LEARNT != 0);
        Ok(TrackedKey { anchor, state, configured, learnt })
    }

    fn pin(&mut self) -> Result<(Service, Pin), Unreadable> {
        let service = Service { name: self.name()?, port: u16::from_be_bytes(self.take()?) };
        let lifetime = Duration::from_secs(u32::from_be_bytes(self.take()?).into());
        let received = match (self.time()?, self.optional_time()?) {
            (instant, None) => Received::At(instant),
            (from, Some(until)) => Received::Between(Window { from, until }),
        };
        Ok((service, Pin::stored(lifetime, received)))
    }

    fn list<T, C: Default + Extend<T>>(
        &mut self,
        mut read: impl FnMut(&mut Self) -> Result<T, Unreadable>,
    ) -> Result<C, Unreadable> {
        let mut items = C::default();
        for _ in 0..u16::from_be_bytes(self.take()?) {
            items.extend([read(self)?]);
        }
        Ok(items)
    }

    fn name(&mut self) -> Result<Name, Unreadable> {
        let wire = self.bytes()?;
        name::from_wire(wire).ok().filter(|name| name::to_wire(name) == wire).ok_or(Malformed)
    }

    fn bytes(&mut self) -> Result<&'a [u8], Unreadable> {
        let length = u16::from_be_bytes(self.take()?);
        self.0.split_off(..usize::from(length)).ok_or(Malformed)
    }

    fn optional_time(&mut self) -> Result<Option<WallTime>, Unreadable> {
        match self.take()? {
            [0] => Ok(None),
            [1] => self.time().map(Some),
            _ => Err(Malformed),
        }
    }

    fn time(&mut self) -> Result<WallTime, Unreadable> {
        Ok(WallTime::from_unix(i64::from_be_bytes(self.take()?)))
    }

    fn take<const N: usize>(&mut self) -> Result<[u8; N], Unreadable> {
        let (taken, rest) = self.0.split_first_chunk().ok_or(Malformed)?;
        self.0 = rest;
        Ok(*taken)
    }
}
