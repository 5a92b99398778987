package bpf

//go:generate go tool bpf2go -cc clang-14 -strip llvm-strip-14 -target bpfel -tags linux -cflags "-O2 -Wall -Werror -mcpu=v3" probes probes.c
//go:generate go tool bpf2go -cc clang-14 -strip llvm-strip-14 -target bpfel -tags linux -cflags "-O2 -Wall -Werror -mcpu=v3" creds creds.c
