# Shields the settings that a kubelet would write for the whole kernel, which no namespace confines.

kubelet_sysctls=(
    vm/overcommit_memory=1
    vm/panic_on_oom=0
    kernel/panic=10
    kernel/panic_on_oops=1
    kernel/keys/root_maxkeys=1000000
    kernel/keys/root_maxbytes=25000000
)

read_sysctls() {
    local setting
    for setting in "${kubelet_sysctls[@]}"; do
        echo "${setting%=*}=$(< "/proc/sys/${setting%=*}")"
    done
}

# Covers each, in this mount namespace, with a plain file that holds what the kubelet wants.
mask_sysctls() {
    local setting file
    for setting in "${kubelet_sysctls[@]}"; do
        file=$(mktemp /run/sysctl.XXXXXX)
        echo "${setting#*=}" > "$file"
        chmod 644 "$file"
        mount --bind "$file" "/proc/sys/${setting%=*}"
    done
}
