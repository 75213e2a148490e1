//! Which addresses are public. Pure functions, from IANA's registries of special-purpose addresses.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::LazyLock,
};

use ipnet::IpNet;

static SPECIAL: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    let ranges = [
        "0.0.0.0/8",        // this network
        "10.0.0.0/8",       // private
        "100.64.0.0/10",    // carrier-grade NAT, and many overlay networks
        "127.0.0.0/8",      // loopback
        "168.63.129.16/32", // Azure's host agent, which is in no registry
        "169.254.0.0/16",   // link-local, with the clouds' metadata services
        "172.16.0.0/12",    // private
        "192.0.0.0/24",     // protocol assignments
        "192.0.2.0/24",     // documentation
        "192.88.99.0/24",   // 6to4 relays
        "192.168.0.0/16",   // private
        "198.18.0.0/15",    // benchmarking
        "198.51.100.0/24",  // documentation
        "203.0.113.0/24",   // documentation
        "224.0.0.0/3",      // multicast, reserved, broadcast
        "2001::/23",        // protocol assignments, with Teredo
        "2001:db8::/32",    // documentation
        "2002::/16",        // 6to4
        "3fff::/20",        // documentation
    ];
    ranges.into_iter().map(|range| range.parse().expect("the ranges above are well formed")).collect()
});

/// Suffixes that only a private network resolves.
const PRIVATE_NAMES: [&str; 8] = ["localhost", "local", "localdomain", "internal", "lan", "home", "corp", "arpa"];

pub fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        // NAT64 reaches the IPv4 address in the last 32 bits.
        IpAddr::V6(v6) if v6.segments()[..6] == [0x64, 0xff9b, 0, 0, 0, 0] => {
            is_public(Ipv4Addr::from_bits(v6.to_bits() as u32).into())
        }
        // Only 2000::/3 is global.
        IpAddr::V6(v6) if v6.segments()[0] & 0xe000 != 0x2000 => false,
        address => !SPECIAL.iter().any(|range| range.contains(&address)),
    }
}

/// For a name that only the host's proxy can resolve, so that its address cannot be checked.
pub fn looks_public(name: &str) -> bool {
    name.rsplit_once('.').is_some_and(|(_, suffix)| !PRIVATE_NAMES.contains(&suffix))
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};
    use url::Host;

    use super::*;
    use crate::config::Authority;

    fn address(spelling: &str) -> IpAddr {
        match spelling.parse::<Authority>().unwrap().host {
            Host::Ipv4(address) => address.into(),
            Host::Ipv6(address) => address.into(),
            Host::Domain(name) => panic!("{name} was taken for a name"),
        }
    }

    #[test]
    fn special_addresses_are_not_public_in_any_spelling() {
        let special = "127.0.0.1 127.1 2130706433 0x7f000001 0x7f.1 0177.0.0.1 127.0.0.1. %31%32%37.1 ①②⑦.0.0.1 0 0.0.0.0 10.1.2.3 \
            172.16.0.0 172.31.255.255 192.168.0.1 169.254.169.254 100.100.100.200 168.63.129.16 192.0.0.192 198.19.0.1 224.0.0.1 \
            240.0.0.1 [::] [::1] [0:0:0:0:0:0:0:1] [::ffff:127.0.0.1] [::ffff:7f00:1] [::127.0.0.1] [::ffff:0:a00:1] [fe80::1] \
            [fd00:ec2::254] [fec0::1] [ff02::1] [64:ff9b::a9fe:a9fe] [64:ff9b:1::1] [2002:7f00:1::] [2001:0:1::1] [2001:db8::1]";
        for spelling in special.split_whitespace() {
            assert!(!is_public(address(spelling)), "{spelling}");
        }
        for spelling in [
            "1.1.1.1",
            "172.15.255.255",
            "172.32.0.0",
            "100.128.0.0",
            "[2606:4700::1]",
            "[::ffff:8.8.8.8]",
            "[64:ff9b::808:808]",
        ] {
            assert!(is_public(address(spelling)), "{spelling}");
        }
    }

    #[test]
    fn a_private_looking_name_is_not_handed_to_the_hosts_proxy() {
        assert_eq!(
            ["pypi.org", "intranet", "a.localhost", "metadata.internal"].map(looks_public),
            [true, false, false, false]
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..ProptestConfig::default() })]

        #[test]
        fn every_spelling_gets_one_verdict_which_agrees_with_the_standard_library(bits in 0..u32::MAX) {
            let v4 = Ipv4Addr::from_bits(bits);
            let special = v4.is_private() || v4.is_loopback() || v4.is_link_local() || v4.is_multicast() || v4.is_documentation();
            prop_assert!(!(special && is_public(v4.into())));
            for spelling in [bits.to_string(), format!("{bits:#x}"), format!("0{bits:o}"), format!("[::ffff:{v4}]"), format!("[64:ff9b::{v4}]")] {
                prop_assert_eq!(is_public(address(&spelling)), is_public(v4.into()));
            }
        }
    }
}
