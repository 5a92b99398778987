# Installing pip takes minutes under emulation.
if [ "$size" -ge 100 ]; then
	/usr/bin/python3 -m venv --copies env
	env/bin/pip install -q --no-index --disable-pip-version-check --force-reinstall /usr/share/python-wheels/setuptools-*.whl
	env/bin/python -c 'import setuptools, sys; assert setuptools.__file__.startswith(sys.prefix)'
else
	/usr/bin/python3 -m venv --copies --without-pip env
fi
packages=$(echo env/lib/python3*/site-packages)
for n in $(seq "$size"); do
	echo "value = $n" >"$packages/part$n.py"
done
# The first run compiles the modules, and the second loads what that wrote.
for _ in 1 2; do
	env/bin/python -c "assert all(__import__(f'part{n}').value == n for n in range(1, $size + 1))"
done
