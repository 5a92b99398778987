rsync -a "$tree/" first
rsync -a first/ second
seq 10000 >first/numbers
rsync -aI first/ second
rm first/numbers
rsync -a --delete first/ second
diff -r --no-dereference "$tree" second
