//! Who may ask.

use std::net::IpAddr;

use ipnet::IpNet;

use super::limits::{NAMED_STRANGERS, STRANGER_PERIOD};
use crate::values::time::Uptime;

/// The allow list.
#[derive(Default)]
pub struct Access {
    /// The config's list, which replaces the default.
    pub listed: Option<Vec<IpNet>>,
    /// The networks of this machine's interfaces, which the default allows.
    pub attached: Vec<IpNet>,
    /// The refused clients that the log has named in this period, and when the period ends.
    strangers: (Vec<IpAddr>, Uptime),
}

impl Access {
    pub fn new(listed: Option<Vec<IpNet>>) -> Self {
        Self { listed, ..Self::default() }
    }

    /// Tells the operator of a client that was refused, and how to serve it. The log folds repeats.
    pub fn log_refusal(&mut self, client: IpAddr, now: Uptime) {
        let (client, (named, until)) = (client.to_canonical(), &mut self.strangers);
        if now >= *until {
            (*named, *until) = (Vec::new(), now + STRANGER_PERIOD);
        }
        if !named.contains(&client) {
            if named.len() == NAMED_STRANGERS {
                return;
            }
            named.push(client);
        }
        let network = IpNet::from(client);
        let fix = match self.listed {
            Some(_) => format_args!("add \"{network}\" to `allow`"),
            None => format_args!(
                "set `allow = [\"127.0.0.0/8\", \"::1/128\", \"{network}\"]`, and add your other networks, since the list replaces the default"
            ),
        };
        tracing::warn!("refused {client}, which is not an allowed client; to serve it, {fix}");
    }

    /// Whether the client is served.
    pub fn allows(&self, client: IpAddr) -> bool {
        let client = client.to_canonical();
        let is_in = |networks: &[IpNet]| networks.iter().any(|network| network.contains(&client));
        match (&self.listed, client) {
            (Some(listed), _) => is_in(listed),
            (None, IpAddr::V4(ip)) if ip.is_loopback() || ip.is_private() || ip.is_link_local() => {
                true
            }
            (None, IpAddr::V6(ip))
                if ip.is_loopback() || ip.is_unique_local() || ip.is_unicast_link_local() =>
            {
                true
            }
            (None, _) => is_in(&self.attached),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_is_nearby_and_a_list_replaces_it() {
        let mut access =
            Access { attached: vec!["2001:db8:1::1/64".parse().unwrap()], ..Access::default() };
        let allows = |access: &Access, ip: &str| access.allows(ip.parse().unwrap());
        for near in [
            "127.0.0.9",
            "172.31.0.1",
            "169.254.1.1",
            "::1",
            "fd00::1",
            "fe80::1",
            "::ffff:10.0.0.1",
            "2001:db8:1::9",
        ] {
            assert!(allows(&access, near), "{near}");
        }
        for far in
            ["172.32.0.1", "198.51.100.1", "100.64.0.1", "::ffff:198.51.100.1", "2001:db8:2::9"]
        {
            assert!(!allows(&access, far), "{far}");
        }
        access.listed = Some(vec!["198.51.100.0/24".parse().unwrap()]);
        assert!(allows(&access, "198.51.100.1") && !allows(&access, "127.0.0.1"));
    }
}
