# Keeps the pods of a run under one cgroup, named after $run. Cgroups outlive namespaces, and the
# name tells this run's from those of any other.

run_cgroup() {
    echo "k8s.io.${run##*.}"
}

hierarchies() {
    findmnt --list --noheadings --types cgroup,cgroup2 --output TARGET | grep '^/sys/fs/cgroup'
}

make_cgroups() {
    local hierarchy top number
    for hierarchy in $(hierarchies); do
        top=$hierarchy/$(run_cgroup)
        mkdir "$top"
        # A version 1 cpuset starts with no processors, and its children with none either.
        if [[ -e $hierarchy/cpuset.cpus && -e $top/cgroup.clone_children ]]; then
            cat "$hierarchy/cpuset.cpus" > "$top/cpuset.cpus"
            cat "$hierarchy/cpuset.mems" > "$top/cpuset.mems"
            echo 1 > "$top/cgroup.clone_children"
        fi
        # A version 2 cgroup has only the controllers that its parent hands down.
        if [[ -e $top/cgroup.controllers ]]; then
            sed -E 's/[^ ]+/+&/g' "$top/cgroup.controllers" > "$top/cgroup.subtree_control"
        fi
        for number in "${machines[@]}"; do
            mkdir "$top/machine-$number"
        done
    done
}

# The kernel refuses to remove a cgroup that still holds a process.
remove_cgroups() {
    local hierarchy top code=0
    for hierarchy in $(hierarchies); do
        top=$hierarchy/$(run_cgroup)
        [[ ! -d $top ]] || find "$top" -depth -type d -delete || code=1
    done
    return "$code"
}
