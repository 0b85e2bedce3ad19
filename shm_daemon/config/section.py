"""What all sections of the configuration have in common."""

from pydantic import BaseModel, ConfigDict, model_validator


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _allow_empty(cls, data: object) -> object:
        """A heading whose keys are all commented out is a section with no keys."""
        return {} if data == "" else data
