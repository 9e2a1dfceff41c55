"""Mutants of the export for boards, the cap on tubes, and the wrappers."""

BUDGET, BOARD = "tests/embedded/test_budget.py::", "tests/embedded/test_board.py::"
SINGLE, WORLDS = "tests/embedded/test_single.py::", "tests/embedded/test_worlds.py::"
CAP = BUDGET + "test_no_call_proves_more_tubes_than_its_cap_and_the_last_is_the_backups"
FAULTS = BOARD + "test_the_self_test_fails_for_each_fault_of_a_target"
IN_C = WORLDS + "test_c_takes_a_world_and_promises_nothing_without_one"

MUTANTS = {
    "runtime/tube_search.py": [
        ("count + 1 + ((good >= 1) & ~covered)", "count + 1", CAP),
        ("is_lost |= (self.budget <= 1) & ~is_covered", "pass", CAP),
    ],
    "runtime/backup_search.py": [
        (
            "may_be_home & (checked(own)[0][0] <= 0)",
            "may_be_home",
            SINGLE + "test_in_home_a_check_and_not_the_proof_vouches_for_the_controller",
        ),
        (
            " & (x.dtype == np.float64)",
            "",
            SINGLE + "test_the_proof_of_safe_vouches_for_no_input",
        ),
    ],
    "embedded/world.py": [("world->count <= P_OBSTACLES ?", "world->count == 0 ?", IN_C)],
    "embedded/libm_checks.py": [("FUNCTION_ULPS // 2", "FUNCTION_ULPS * 32", FAULTS)],
}
