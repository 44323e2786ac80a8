# Starts long-running programs, each with a log in $run/logs, and waits for them to be ready.

declare -A component_pids=()

# start NAME PROGRAM...
# Its own session keeps Ctrl-C from it, and the empty environment keeps the caller's proxies from it.
start() {
    local name=$1
    shift
    setsid env -i PATH="$PATH" "$@" < /dev/null &> "$run/logs/$name" &
    component_pids[$name]=$!
    disown
}

show_log() {
    say "the log of $1 ends:"
    tail -n 25 "$run/logs/$1" | cut -c 1-400 | sed 's/^/    /' >&2
}

# Fails, and shows why, if a component has stopped.
check_components() {
    local name code=0
    for name in "${!component_pids[@]}"; do
        if ! kill -0 "${component_pids[$name]}" 2> /dev/null; then
            say "$name has stopped"
            show_log "$name"
            code=1
        fi
    done
    return "$code"
}

# await WHAT LOGS CONDITION...
# LOGS names the components to show if the condition does not come true.
await() {
    local what=$1 logs=$2 deadline=$((SECONDS + 120)) output name
    shift 2
    until output=$("$@" 2>&1 < /dev/null); do
        check_components || exit 1
        if ((SECONDS > deadline)); then
            for name in $logs; do
                show_log "$name"
            done
            fail "gave up waiting for $what${output:+: $output}"
        fi
        sleep 0.2
    done
}
