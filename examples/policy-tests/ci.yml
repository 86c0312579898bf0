# A step of a GitHub Actions job that has `tarn` on its path. It fails if any file does.
- name: Test the policies
  run: tarn test examples/policy-tests --junit policy-tests.xml
