tar -C "$tree" -cf archive .
mkdir out
tar -C out -xf archive
diff -r --no-dereference "$tree" out
