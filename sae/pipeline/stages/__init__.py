"""The stages, in order. Each reads the tables of earlier ones and writes its own."""

from sae.pipeline.stages import (
    audits,
    benchmark,
    context,
    direct,
    fit,
    harmonise,
    maps,
    predict,
    publication,
    read,
    select,
)

STAGES = {
    stage.name: stage
    for stage in (
        read.run,
        harmonise.run,
        audits.audit_inputs,
        maps.run,
        context.run,
        direct.run,
        select.run,
        fit.run,
        audits.audit_models,
        predict.run,
        benchmark.run,
        publication.results,
        audits.audit_results,
        publication.release,
        publication.exports,
        publication.revisions,
    )
}
