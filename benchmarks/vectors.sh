#!/usr/bin/env bash
# Measures the recall and speed of searches for the ten nearest vectors, beside a PostgreSQL that has pgvector.
#
#   POSTGRES_BIN=/path/with/pgvector/bin benchmarks/vectors.sh [rows] [dimensions] [queries]
#
# The vectors lie in clusters on a surface of 16 dimensions, with a little noise, as embeddings roughly do.
set -euo pipefail
# shellcheck source=benchmarks/beside_postgres.sh
. "$(dirname "$0")/beside_postgres.sh"

rows=${1:-100000} dimensions=${2:-128} queries=${3:-100}

awk -v rows=$((rows + queries)) -v dimensions="$dimensions" '
    function normal() { return sqrt(-2 * log(1 - rand())) * cos(6.2831853 * rand()) }
    BEGIN {
        srand(1)
        for (d = 0; d < 3 * dimensions; d++) { axis[d] = int(16 * rand()); weight[d] = normal() }
        for (a = 0; a < 16 * 100; a++) centre[a] = normal()
        for (id = 1; id <= rows; id++) {
            cluster = 16 * int(100 * rand())
            for (a = 0; a < 16; a++) at[a] = centre[cluster + a] + normal()
            printf "%d\t[", id
            for (d = 0; d < 3 * dimensions; d += 3) {
                sum = weight[d] * at[axis[d]] + weight[d + 1] * at[axis[d + 1]] + weight[d + 2] * at[axis[d + 2]]
                printf "%s%.4f", d ? "," : "", sum + rand() - 0.5
            }
            print "]"
        }
    }' >"$folder/vectors"
tail -n "$queries" "$folder/vectors" |
    awk '{ printf "SELECT %d, id FROM item ORDER BY v <-> \047%s\047 LIMIT 10;\n", $1, $2 }' >"$folder/queries"

# Takes the server's name, a label and a setting.
measure() {
    local median
    median=$(PGOPTIONS="$PGOPTIONS -c $3" median_ms "$1" "$folder/queries")
    [ -f "$folder/exact" ] || cp "$folder/rows" "$folder/exact"
    awk -v label="$2, $1" -v median="$median" 'NR == FNR { exact[$0]; all++; next } $0 in exact { found++ }
        END { printf "%s: recall %.3f, %s\n", label, found / all, median }' "$folder/exact" "$folder/rows"
}

start_servers
for server in PostgreSQL Quorate; do
    sql $server -c "CREATE EXTENSION vector; CREATE TABLE item (id int PRIMARY KEY, v vector($dimensions))"
    head -n "$rows" "$folder/vectors" | timed $server load -c 'COPY item FROM STDIN' -c 'VACUUM ANALYZE item'
    measure $server 'no index' enable_indexscan=off
    timed $server 'build hnsw' -c 'CREATE INDEX near ON item USING hnsw (v vector_l2_ops)'
    measure $server 'hnsw, ef_search 40' hnsw.ef_search=40
    measure $server 'hnsw, ef_search 200' hnsw.ef_search=200
    sql $server -c 'DROP INDEX near'
    timed $server 'build ivfflat' -c "CREATE INDEX ON item USING ivfflat (v) WITH (lists = $((rows / 1000 + 1)))"
    measure $server 'ivfflat, 1 probe' ivfflat.probes=1
    measure $server 'ivfflat, 10 probes' ivfflat.probes=10
done
