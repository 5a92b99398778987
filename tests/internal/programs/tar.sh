tar -C "$tree" -cf archive .
mkdir out
# The second time, each file is in the way.
tar -C out -xf archive
tar -C out -xf archive
diff -r --no-dereference "$tree" out
