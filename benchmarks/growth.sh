#!/usr/bin/env bash
# Measures how one node behaves as data, time and connections grow. Linux only; needs psql, pgbench and GNU time.
#
#   benchmarks/growth.sh [idle] [memory] [scale] [endurance] [backup]
#
# QUORATE names the binary, PORT the first of six free ports, and RUN_SECONDS the endurance run's length.
set -euo pipefail

quorate=${QUORATE:-target/release/quorate}
run_seconds=${RUN_SECONDS:-600}
export PGHOST=127.0.0.1 PGPORT=${PORT:-15432} PGUSER=postgres PGDATABASE=postgres PGSSLMODE=disable PGOPTIONS=--client-min-messages=error
folder=$(mktemp -d)
node='' other_node=''
trap 'kill_node; node=$other_node kill_node; rm -rf "$folder"' EXIT

start_node() {
    "$quorate" start --data "$folder/$PGPORT" --listen "127.0.0.1:$PGPORT" \
        --peer-listen "127.0.0.1:$((PGPORT + 1))" --http "127.0.0.1:$((PGPORT + 2))" "$@" >/dev/null &
    node=$!
    until psql -Xqc 'SELECT 1' >/dev/null 2>&1; do
        kill -0 "$node"
        sleep 0.05
    done
}

kill_node() {
    if [ -n "$node" ]; then
        kill -9 "$node"
        wait "$node" 2>/dev/null || true
        node=
    fi
}

start_empty_node() {
    kill_node
    rm -rf "${folder:?}/$PGPORT"
    start_node "$@"
}

# VmRSS is the resident size now, and VmHWM its peak.
megabytes() { awk -v field="$1:" '$1 == field { print int($2 / 1024) }' "/proc/$node/status"; }
cpu_nanoseconds() { cat /proc/"$node"/task/*/schedstat | awk '{ sum += $1 } END { printf "%.0f", sum }'; }
file_megabytes() { du -cm "$folder/$PGPORT"/tablespace-*/"$1"* 2>/dev/null | awk 'END { print $1 }'; }
seconds_since() { awk -v began="$1" -v now="$EPOCHREALTIME" 'BEGIN { printf "%.1f", now - began }'; }
debit_credit() { pgbench -n -c16 -j2 -Mprepared "$@"; }
throughput() { awk '$1 == "tps" { printf "%.0f/s\n", $3 }'; }

step() {
    local name=$1 began=$EPOCHREALTIME
    shift
    "$@" >"$folder/output" 2>&1 || { tail "$folder/output"; exit 1; }
    echo "$name: $(seconds_since "$began") s, peak so far $(megabytes VmHWM) MB"
}

idle() {
    start_empty_node
    sleep 2
    local cpu resident
    cpu=$(cpu_nanoseconds)
    sleep 10
    resident=$(megabytes VmRSS)
    echo "idle: $resident MB, $(awk -v used=$(($(cpu_nanoseconds) - cpu)) 'BEGIN { printf "%.2f", used / 1e8 }')% of a core"
    printf 'SELECT count(*) FROM pg_database;\n\\sleep 6 s\n' >"$folder/sleep.sql"
    (ulimit -n 4096 && pgbench -n -c2000 -t1 -f "$folder/sleep.sql" >/dev/null) &
    until [ "$(psql -XAtc "SELECT count(*) FROM pg_stat_activity WHERE state = 'idle' AND query <> ''")" -ge 2000 ]; do
        kill -0 $!
        sleep 0.5
    done
    echo "2,000 idle connections add $(($(megabytes VmRSS) - resident)) MB"
    wait $!
}

memory() {
    start_empty_node --cache-size 256MB
    step "load scale 100" pgbench -i -q -s100
    step "DebitCredit" debit_credit -T30
    step "CREATE INDEX" psql -Xc 'CREATE INDEX balances ON pgbench_accounts (abalance, bid)' -c 'DROP INDEX balances'
    step "UPDATE" psql -Xc 'UPDATE pgbench_accounts SET abalance = abalance + 1'
    step "sort" psql -Xc 'SELECT * FROM pgbench_accounts ORDER BY abalance, aid DESC OFFSET 9999999'
}

# Runs a command of quorate's, and adds its own peak to the node's.
tool_step() {
    step "$1" time -f %M -o "$folder/peak" "$quorate" "$@"
    echo "  the command: $(($(cat "$folder/peak") / 1024)) MB"
}

backup() {
    start_empty_node --cache-size 256MB
    step "load scale 100" pgbench -i -q -s100
    tool_step backup "$folder/archive"
    echo "  the archive: $(du -sm "$folder/archive" | cut -f1) MB"
    start_empty_node --cache-size 256MB
    tool_step restore "$folder/archive"
    echo "  accounts: $(psql -XAtc 'SELECT count(*) FROM pgbench_accounts')"
}

# The two sizes take turns, so that a machine whose speed drifts favours neither.
scale() {
    local other_port=$((PGPORT + 3))
    kill_node
    PGPORT=$other_port start_empty_node
    other_node=$node node=''
    start_empty_node
    pgbench -i -q -s10 -p "$other_port" 2>/dev/null
    pgbench -i -q -s100 2>/dev/null
    for _ in 1 2 3 4 5 6; do
        echo "scale 10: $(debit_credit -T10 -p "$other_port" | throughput), scale 100: $(debit_credit -T10 | throughput)"
    done
    node=$other_node kill_node
    other_node=''
}

# Prints a line for each twentieth of the run, from pgbench's log of every transaction.
latencies() {
    cat "$folder"/transactions.* | awk -v span=$((run_seconds / 20)) -v began="$1" '
        { part = int(($5 - began) / span); count[part]++; tally[part, int($3 / 100)]++ }
        END {
            for (part = 0; part < 20; part++) {
                for (tenths = seen = 0; seen < count[part] * 0.999; tenths++) seen += tally[part, tenths]
                printf "%4d s: %5.0f/s, p99.9 %5.1f ms,\n", (part + 1) * span, count[part] / span, tenths / 10
            }
        }'
}

# A small cache is full from the start, so any growth in memory is a leak.
endurance() {
    start_empty_node --cache-size 256MB
    pgbench -i -q -s100 2>/dev/null
    local began=$EPOCHSECONDS
    debit_credit -T"$run_seconds" -l --log-prefix="$folder/transactions" >"$folder/report" &
    for _ in $(seq 20); do
        sleep $((run_seconds / 20))
        echo "resident $(megabytes VmRSS) MB, log $(file_megabytes log) MB, rows $(file_megabytes rows) MB"
    done >"$folder/sizes"
    wait $!
    kill_node
    local killed=$EPOCHREALTIME
    start_node
    psql -Xqc 'UPDATE pgbench_branches SET bbalance = bbalance WHERE bid = 1'
    echo "restart after kill -9: $(seconds_since "$killed") s"
    echo "scale 100: $(throughput <"$folder/report")"
    latencies "$began" | paste -d' ' - "$folder/sizes"
}

[ $# -gt 0 ] || set -- idle memory scale endurance backup
for part; do
    case $part in
    idle) idle ;;
    memory) memory ;;
    scale) scale ;;
    endurance) endurance ;;
    backup) backup ;;
    *) echo "no such part: $part" >&2 && exit 2 ;;
    esac
done
