# Sourced by the checks that install the package. It enters a temporary folder with an environment in env/, which
# borrows the dependencies of the Python in $1. It skips the lender's .pth files, so it cannot see the checkout.
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
source=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"$python" -m venv env
site='import sysconfig; print(sysconfig.get_path("purelib"))'
"$python" -c "$site" > "$(env/bin/python -c "$site")/dependencies.pth"
