rsync -a "$tree/" copy
# Every third file goes out of date, and is replaced by a rename.
find copy -type f | sed -n '1~3p' | xargs truncate -s 1
seq 10000 >copy/extra
rsync -a --delete "$tree/" copy
diff -r --no-dereference "$tree" copy
