# Joins a network namespace for each machine to this one, which routes between them. Neither side
# has a default route.

make_network() {
    local number name gateway address
    ip link set lo up
    ip address add "$api_address/32" dev lo
    echo 1 > /proc/sys/net/ipv4/ip_forward

    for number in "${machines[@]}"; do
        name=machine-$number gateway=$link_prefix.$number.1 address=$link_prefix.$number.2
        ip netns add "$name"
        ip -batch - << END
link add $name type veth peer name eth0 netns $name
address add $gateway/24 dev $name
link set $name up
route add $pod_prefix.$number.0/24 via $address
END
        ip -netns "$name" -batch - << END
link set lo up
address add $address/24 dev eth0
link set eth0 up
route add $link_prefix.0.0/16 via $gateway
route add $pod_prefix.0.0/16 via $gateway
END
    done

    # Nothing listens there, so looking a name up fails at once.
    echo 'nameserver 127.0.0.1' > "$run/resolv.conf"
    [[ ! -e /etc/resolv.conf ]] || mount --bind "$run/resolv.conf" /etc/resolv.conf
}
