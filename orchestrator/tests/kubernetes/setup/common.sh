# The cluster's layout, and how its scripts report.

machines=(1 2)

# The control plane and each machine cover these with a tmpfs of their own.
private_directories=(/run /var/log /var/lib)

api_address=10.200.0.1
link_prefix=10.200 # Machine N is at $link_prefix.N.2, and its gateway at $link_prefix.N.1.
pod_prefix=10.244  # Its pods are in $pod_prefix.N.0/24.

sandbox_image=localhost/sandbox:test

say() {
    echo "cluster: $*" >&2
}

fail() {
    say "$@"
    exit 1
}

mount_private_directories() {
    local directory
    for directory in "${private_directories[@]}"; do
        mount --no-mtab -t tmpfs -o mode=755 tmpfs "$directory"
    done
}
