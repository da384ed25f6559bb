"""The guards of a read pass. To add one, write a function and list it here."""

from lightning_ssrcps.reading.checks import batches, dependencies, examples, same_outputs

# Each takes a `Batch` and the `Findings` so far. It raises an error, or adds to the findings.
BATCH_CHECKS = (
    batches.labels_are_named,
    same_outputs.bare_call_agrees,
    same_outputs.steps_agree,
    same_outputs.find_wrappers,
    same_outputs.modes_agree,
    same_outputs.left_padding_is_idle,
    dependencies.find_what_gives_the_outputs,
    batches.one_row_an_example,
)

# Each takes the `Readout` and the `Examples` that the model was trained on, and yields caveats.
PASS_CHECKS = (
    examples.held_out,
    examples.units_are_held_out,
    examples.not_fitted_on,
    examples.samples_are_apart,
    examples.no_copies,
    examples.all_were_recognized,
    batches.found_on_any_rank,
    batches.every_stage_is_bound,
    batches.not_quantized,
    examples.one_labeled_loader,
    examples.read_to_the_end,
)
