# Reads the events of "go test -json" as one array. Prints each package's
# result, build errors and the output of every test that did not pass, and
# exits non-zero if a test was skipped.
def name: "\(.Package) \(.Test)";

(map(select(.Test and .Action == "pass") | {key: name, value: true}) | from_entries) as $passed
| map(select(.Test and .Action == "skip") | name) as $skipped
| (.[] | select(.Output and .Output != "PASS\n" and ($passed[name] | not)) | .Output),
  "\($passed | length) tests passed\n",
  if $skipped == [] then empty
  else "No test may be skipped in CI:\n\($skipped | join("\n"))\n" | halt_error(1)
  end
