export GIT_AUTHOR_NAME=a GIT_AUTHOR_EMAIL=a@example.org GIT_COMMITTER_NAME=a GIT_COMMITTER_EMAIL=a@example.org
cp -R "$tree" first
git -C first init -q
git -C first add -f .
git -C first commit -qm one
seq 10000 >first/numbers
git -C first add numbers
git -C first commit -qm two
git clone -q --no-local first second
git -C first gc -q
git -C second gc -q
git -C first fsck --strict
git -C second fsck --strict
git -C second checkout -q HEAD~
diff -r --no-dereference -x .git "$tree" second
