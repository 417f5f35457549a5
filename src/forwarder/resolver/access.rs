//! Who may ask.

use std::net::IpAddr;

use ipnet::IpNet;

pub struct Access {
    /// The config's list, which replaces the default.
    pub listed: Option<Vec<IpNet>>,
    pub attached: Vec<IpNet>,
}

impl Access {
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
            Access { listed: None, attached: vec!["2001:db8:1::1/64".parse().unwrap()] };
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
