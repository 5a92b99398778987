sqlite3 db 'create table t(writer, n, filler); create index i on t(n)'
fill() {
	for n in $(seq "$size"); do
		echo "begin immediate; insert into t select $1, $n, randomblob(300) from generate_series(1, 20); commit;"
	done | sqlite3 -bail -cmd '.timeout 80000' "$2"
}
fill 1 db &
fill 2 "$elsewhere/db"
wait $!
for db in db "$elsewhere/db"; do
	[ "$(sqlite3 "$db" 'pragma integrity_check')" = ok ]
	[ "$(sqlite3 "$db" 'select count(*), sum(n) from t')" = "$((40 * size))|$((20 * size * (size + 1)))" ]
done
