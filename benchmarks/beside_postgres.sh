#!/usr/bin/env bash
# Sourced by the benchmarks that run a node beside a PostgreSQL server. Each gets an empty folder and 1 GB of cache.
#
# QUORATE names the binary, POSTGRES_BIN the folder of initdb, and PORT the first of four free ports.

quorate=${QUORATE:-target/release/quorate}
postgres_bin=${POSTGRES_BIN:-$(pg_config --bindir)}
declare -A ports=([Quorate]=${PORT:-15432} [PostgreSQL]=$((${PORT:-15432} + 3)))
export PGHOST=127.0.0.1 PGUSER=postgres PGDATABASE=postgres PGSSLMODE=disable PGOPTIONS=--client-min-messages=error
folder=$(mktemp -d)
node=''

# PostgreSQL refuses to run as root.
as_postgres() {
    if [ "$EUID" = 0 ]; then (cd / && runuser -u postgres -- "$@"); else "$@"; fi
}

stop_servers() {
    [ -z "$node" ] || { kill -9 "$node" && wait "$node"; } 2>/dev/null || true
    as_postgres "$postgres_bin/pg_ctl" stop -D "$folder/postgres" -m immediate >/dev/null 2>&1 || true
    rm -rf "$folder"
}
trap stop_servers EXIT

start_servers() {
    local port=${ports[Quorate]}
    [ "$EUID" != 0 ] || chown postgres "$folder"
    as_postgres "$postgres_bin/initdb" --no-sync -A trust -U postgres -E UTF8 --locale=C.UTF-8 "$folder/postgres" >/dev/null
    as_postgres "$postgres_bin/pg_ctl" start -D "$folder/postgres" -l "$folder/postgres.log" -o "-p ${ports[PostgreSQL]} \
        -k $folder -c shared_buffers=1GB -c work_mem=16MB -c maintenance_work_mem=512MB -c max_wal_size=8GB" >/dev/null
    "$quorate" start --data "$folder/quorate" --cache-size 1GB --listen "127.0.0.1:$port" \
        --peer-listen "127.0.0.1:$((port + 1))" --http "127.0.0.1:$((port + 2))" >/dev/null 2>&1 &
    node=$!
    until sql Quorate -c 'SELECT 1' >/dev/null 2>&1; do
        kill -0 "$node"
        sleep 0.05
    done
}

# Takes the server's name, and then psql's arguments.
sql() { psql -XAtq -v ON_ERROR_STOP=1 -p "${ports[$1]}" "${@:2}"; }

# Takes the server's name, a label, and then psql's arguments.
timed() {
    local began=$EPOCHREALTIME
    sql "$1" "${@:3}" >/dev/null
    awk -v label="$2, $1" -v began="$began" -v now="$EPOCHREALTIME" 'BEGIN { printf "%s: %.1f s\n", label, now - began }'
}

# Runs a file of queries on one connection, and prints their median time. Their rows are left in the file `rows`.
median_ms() {
    sql "$1" -o "$folder/rows" -c '\timing on' -f "$2" | awk '$1 == "Time:" { print $2 }' | sort -g |
        awk '{ times[NR] = $1 } END { printf "%.2f ms", times[int((NR + 1) / 2)] }'
}
