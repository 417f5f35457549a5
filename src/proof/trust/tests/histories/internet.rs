//! An honest root and an honest upstream, at any real time.

use std::collections::BTreeMap;

use hickory_proto::rr::RecordType::{A, DNSKEY, SOA};

use super::super::*;
use super::Dice;

pub const TIME_SERVER: &str = "time.example.";

/// Days from one root key's turn to the next.
const KEY_TURN: i32 = 1100;
/// The upstream staples during the first half of each such span of days.
const STAPLING_CYCLE: i32 = 360;

pub struct Internet {
    pub keys: [Key; 6],
    /// Days from a new root key's publication until it signs: 92 for the 2017 key as planned,
    /// and 640 for the 2024 key.
    notice: i32,
    always_staples: bool,
    certificates: BTreeMap<i32, CertificateDer<'static>>,
}

/// What the internet shows at one instant.
pub struct Moment {
    pub server: Server,
    pub root_keys: Vec<Rr>,
    /// Indices into [`Internet::keys`].
    pub signer: usize,
    pub revoked: Option<usize>,
    /// The lifetime in the extension, if the server staples.
    pub hours: Option<u16>,
}

impl Internet {
    pub fn new(dice: &mut Dice, auth: Auth) -> Self {
        let (notice, always_staples) = (dice.pick(&[92, 640]), auth == Auth::Chain);
        Self { keys: keys(), notice, always_staples, certificates: BTreeMap::new() }
    }

    pub fn at(&mut self, now: WallTime, dice: &mut Dice) -> Moment {
        let today = (now.since(day(0)).as_secs() / DAY.as_secs()) as i32;
        // The root signs its keys every ten days for 21, and the rest daily for 13.
        let (slot, signed) = (today / 10 * 10, today - dice.pick(&[0, 0, 1, 2]));
        let (turn, since_published) = ((slot / KEY_TURN) as usize, slot % KEY_TURN - 200);
        let (old, new) = (&self.keys[turn], &self.keys[turn + 1]);
        let gone = old.revoked();
        let (published, signing, signer, revoked) = match since_published - self.notice {
            _ if since_published < 0 => (vec![old], vec![old], turn, None),
            ..0 => (vec![old, new], vec![old], turn, None),
            0..92 => (vec![old, new], vec![new], turn + 1, None),
            92..162 => (vec![&gone, new], vec![&gone, new], turn + 1, Some(turn)),
            _ => (vec![new], vec![new], turn + 1, None),
        };
        let root = Server::unpublished(slot, slot + 21).with_keys(".", &published, &signing);

        // A 90-day certificate, renewed every 60 days.
        let issued = today / 60 * 60;
        let own =
            self.certificates.entry(issued).or_insert_with(|| certificate(issued, issued + 90));
        let mut server =
            Server::unpublished(signed, signed + 13).presenting(own.clone()).publishing(3);
        server.world.add(Rr::new(TIME_SERVER, A, [192, 0, 2, 123]));

        let stop = day(today / STAPLING_CYCLE * STAPLING_CYCLE + STAPLING_CYCLE / 2);
        let most = if self.always_staples { u64::MAX } else { stop.since(now).as_secs() / 3600 };
        let hours = most.min(dice.pick(&[1, 24, 720, 720, 65_535])) as u16;
        let hours = (self.always_staples || now < stop).then_some(hours);
        Moment { server, root_keys: root.world.keys("."), signer, revoked, hours }
    }
}

impl Moment {
    pub fn chain(&self, owner: &str, kind: RecordType) -> Vec<Rr> {
        let rest = testkit::without(&self.server.world.chain(owner, kind), ".", DNSKEY);
        [&self.root_keys[..], &rest].concat()
    }

    pub fn handshake(&self) -> Evidence {
        let staple = |hours| testkit::extension(hours, &self.chain(OWNER, TLSA));
        self.server
            .showing(self.hours.map(staple).map_or(ChainSource::Missing, ChainSource::Stapled))
    }

    pub fn queried(&self) -> Evidence {
        self.server.showing(ChainSource::Queried(chain_of(&self.chain(OWNER, TLSA))))
    }

    /// What the daemon's refresh fetches.
    pub fn refresh(&self) -> Chain {
        chain_of(&self.chain(".", SOA))
    }
}
