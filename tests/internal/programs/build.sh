echo 'int puts(const char *);' >main.c
sum=0
for n in $(seq "$size"); do
	echo "int f$n(void) { return $n; }" >"f$n.c"
	echo "int f$n(void);" >>main.c
	sum="$sum + f$n()"
done
echo "int main(void) { puts($sum == $((size * (size + 1) / 2)) ? \"right\" : \"wrong\"); }" >>main.c
cat >Makefile <<'END'
CFLAGS = -MMD
main: main.o parts.a
parts.a: $(patsubst %.c,%.o,$(wildcard f*.c))
	$(AR) rcs $@ $^
END
TMPDIR=$PWD make -j4 >>log
[ "$(./main)" = right ]
[ "$(grep -c -e ' -c ' log)" = $((size + 1)) ]
