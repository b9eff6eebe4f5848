#!/usr/bin/env bash
# Measures a text search, a trigram LIKE, a range overlap and a jsonb containment through indexes, beside PostgreSQL.
#
#   benchmarks/searches.sh [rows] [queries]
set -euo pipefail
# shellcheck source=benchmarks/beside_postgres.sh
. "$(dirname "$0")/beside_postgres.sh"

rows=${1:-1000000} queries=${2:-100}

# A word's frequency falls with its rank, as in a language. Each query is made from one row, so it finds at least that.
awk -v rows="$rows" -v every=$((rows / queries)) -v folder="$folder" '
    function word(rank, letters) {
        for (rank = int(50000 ^ rand()) * 7919 % 456976 + 456976; rank > 1; rank = int(rank / 26))
            letters = letters sprintf("%c", 97 + rank % 26)
        return letters
    }
    function ask(file, condition) { print "SELECT count(*), sum(id) FROM item WHERE " condition ";" >(folder "/" file) }
    BEGIN {
        srand(1)
        for (id = 1; id <= rows; id++) {
            first = word(); second = word(); name = word() word(); start = int(100 * rows * rand())
            document = sprintf("{\"customer\": %d, \"state\": %d}", rows / 20 * rand(), 5 * rand())
            printf "%d\t%s %s %s %s %s\t%s\t[%d,%d)\t%s\n", id, first, second, word(), word(), word(), name,
                start, start + 1 + 1000 * rand(), document
            if (id % every) continue
            ask("text", "words @@ \047" first " & " second "\047::tsquery")
            ask("trigram", "name LIKE \047%" substr(name, 2, 6) "%\047")
            ask("range", "during && int8range(" start ", " start + 2000 ")")
            ask("jsonb", "document @> \047" document "\047")
        }
    }' >"$folder/items"

kinds=(text trigram range jsonb)
declare -A indexes=([text]='gin (words)' [trigram]='gin (name gin_trgm_ops)' [range]='gist (during)'
    [jsonb]='gin (document jsonb_path_ops)')

start_servers
for server in PostgreSQL Quorate; do
    sql $server -c 'CREATE EXTENSION pg_trgm' \
        -c 'CREATE TABLE item (id int PRIMARY KEY, words tsvector, name text, during int8range, document jsonb)'
    timed $server load -c 'COPY item FROM STDIN' <"$folder/items"
    for kind in "${kinds[@]}"; do
        timed $server "build for $kind" -c "CREATE INDEX ON item USING ${indexes[$kind]}"
    done
    sql $server -c 'VACUUM ANALYZE item'
done
for kind in "${kinds[@]}"; do
    for server in PostgreSQL Quorate; do
        # The first pass fills the caches.
        median_ms $server "$folder/$kind" >/dev/null
        echo "$kind, $server: $(median_ms $server "$folder/$kind")"
        mv "$folder/rows" "$folder/rows.$server"
    done
    cmp "$folder/rows.PostgreSQL" "$folder/rows.Quorate"
done
