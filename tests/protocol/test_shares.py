from protocol.shares import count_selections, select_variant

CASES = ([1], [1, 1], [7, 3], [90, 5, 3, 1, 1], [34, 21, 13, 8, 5, 3, 2, 1], [9] * 31, [500, 499, 2, 1])


def test_deviation_from_share_is_under_three_rounds():
    for weights in CASES:
        total = sum(weights)
        for index, weight in enumerate(weights):
            deviation = highest = lowest = 0
            for sequence in range(total):
                deviation += total * (select_variant(weights, sequence) == index) - weight
                highest, lowest = max(highest, deviation), min(lowest, deviation)
            assert deviation == 0
            assert highest - lowest < 3 * total


def test_count_selections_matches_select_variant():
    for weights in CASES:
        expected = [0] * len(weights)
        for sequence in range(400):
            assert count_selections(weights, sequence) == expected
            expected[select_variant(weights, sequence)] += 1
