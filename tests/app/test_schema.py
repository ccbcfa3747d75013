from support.processes import fuzz, serving


def test_fuzzing_finds_no_500_and_no_reply_outside_the_schema(stored, store, tmp_path):
    for name in ("gaussian", "fin"):
        stored(name)
    with serving(store, "--deadline", 2) as http:
        fuzz(http, "gaussian", tmp_path, "--max-examples", 20)
        # The coverage phase sends most of the requests, and nearly all are refused before they reach a model.
        fuzz(http, "fin", tmp_path, "--phases", "examples,fuzzing", "--max-examples", 10)
        assert '"status": 500' not in http.process.output()
        assert http.process.output().count('/mmse", "status": 200') >= 2
